/* The kernel's interfaces, through packet sockets that never wait.
 * lib.rs declares everything here. An int result is a negative errno on failure. */

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/virtio_net.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <stdbool.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <rte_mbuf.h>

#define BURST 64
/* What the kernel may queue for a socket. It doubles this, for its own overhead. */
#define QUEUE_BYTES (8 << 20)
/* Older headers lack the name. */
#define GSO_UDP_L4 5

static int or_errno(int result)
{
    return result < 0 ? -errno : result;
}

/* Interfaces go by index, which outlasts a change of name. */

static int ask(int index, unsigned long what, struct ifreq *request)
{
    int handle = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (handle < 0)
        return -errno;
    struct ifreq named = {.ifr_ifindex = index};
    int result = or_errno(ioctl(handle, SIOCGIFNAME, &named));
    memcpy(request->ifr_name, named.ifr_name, IFNAMSIZ);
    if (result == 0)
        result = or_errno(ioctl(handle, what, request));
    close(handle);
    return result;
}

struct fc_interface_state {
    uint32_t mtu;
    bool is_up, has_link, is_ethernet, is_loopback;
};

int fc_interface_index(const char *name)
{
    unsigned index = if_nametoindex(name);
    return index ? (int)index : -errno;
}

int fc_interface_state(int index, struct fc_interface_state *out)
{
    struct ifreq flags = {0}, mtu = {0}, address = {0};
    int result = ask(index, SIOCGIFFLAGS, &flags);
    if (result == 0)
        result = ask(index, SIOCGIFMTU, &mtu);
    if (result == 0)
        result = ask(index, SIOCGIFHWADDR, &address);
    *out = (struct fc_interface_state){
        .mtu = mtu.ifr_mtu,
        .is_up = flags.ifr_flags & IFF_UP,
        .has_link = flags.ifr_flags & IFF_RUNNING,
        .is_ethernet = address.ifr_hwaddr.sa_family == ARPHRD_ETHER,
        .is_loopback = address.ifr_hwaddr.sa_family == ARPHRD_LOOPBACK,
    };
    return result;
}

int fc_interface_set_up(int index, bool up)
{
    struct ifreq request = {0};
    int result = ask(index, SIOCGIFFLAGS, &request);
    request.ifr_flags = up ? request.ifr_flags | IFF_UP : request.ifr_flags & ~IFF_UP;
    return result < 0 ? result : ask(index, SIOCSIFFLAGS, &request);
}

int fc_interface_set_mtu(int index, uint32_t mtu)
{
    return ask(index, SIOCSIFMTU, &(struct ifreq){.ifr_mtu = mtu});
}

/* Sockets. */

#define SET(handle, level, option, value) or_errno(setsockopt(handle, level, option, &(value), sizeof(value)))

/* Only CAP_NET_ADMIN may pass the system's limit. */
static void lengthen_queue(int handle, int forced_option, int option)
{
    int bytes = QUEUE_BYTES;
    if (SET(handle, SOL_SOCKET, forced_option, bytes) < 0)
        SET(handle, SOL_SOCKET, option, bytes);
}

static int bind_to(int handle, int index, uint16_t protocol)
{
    struct sockaddr_ll address = {.sll_family = AF_PACKET, .sll_protocol = htons(protocol), .sll_ifindex = index};
    return or_errno(bind(handle, (struct sockaddr *)&address, sizeof address));
}

/* Lets in a frame if the bit of its PACKET_* type is set. */
static int admit(int handle, uint32_t types)
{
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_B | BPF_ABS, SKF_AD_OFF + SKF_AD_PKTTYPE),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_IMM, types),
        BPF_STMT(BPF_ALU | BPF_RSH | BPF_X, 0),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, 1, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
        BPF_STMT(BPF_RET | BPF_K, 0),
    };
    struct sock_fprog program = {.len = RTE_DIM(code), .filter = code};
    return SET(handle, SOL_SOCKET, SO_ATTACH_FILTER, program);
}

static int share_with(int handle, int first)
{
    int group = (PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID) << 16;
    socklen_t len = sizeof group;
    if (first != handle) {
        if (getsockopt(first, SOL_PACKET, PACKET_FANOUT, &group, &len) < 0)
            return -errno;
        group = PACKET_FANOUT_HASH << 16 | (group & UINT16_MAX);
    }
    return SET(handle, SOL_PACKET, PACKET_FANOUT, group);
}

int fc_socket_open(void)
{
    return or_errno(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

int fc_socket_make_sender(int handle, int index)
{
    lengthen_queue(handle, SO_SNDBUFFORCE, SO_SNDBUF);
    return bind_to(handle, index, 0);
}

static int make_receiver(int handle, int index, bool promiscuous)
{
    int on = 1;
    /* The kernel undoes this when the socket closes, however the process ends. */
    struct packet_mreq everything = {.mr_ifindex = index, .mr_type = PACKET_MR_PROMISC};
    lengthen_queue(handle, SO_RCVBUFFORCE, SO_RCVBUF);
    int result = admit(handle, 0);
    if (result == 0)
        result = SET(handle, SOL_PACKET, PACKET_AUXDATA, on);
    if (result == 0)
        result = SET(handle, SOL_PACKET, PACKET_VNET_HDR, on);
    if (result == 0 && promiscuous)
        result = SET(handle, SOL_PACKET, PACKET_ADD_MEMBERSHIP, everything);
    return result < 0 ? result : bind_to(handle, index, ETH_P_ALL);
}

/* Nothing is let in until all have joined their group, or a frame could arrive twice. */
int fc_socket_make_receivers(const int *handles, size_t count, int index, bool promiscuous, bool outgoing)
{
    uint32_t types = 1 << PACKET_HOST | 1 << PACKET_BROADCAST | 1 << PACKET_MULTICAST |
                     promiscuous << PACKET_OTHERHOST | outgoing << PACKET_OUTGOING;
    int result = 0;
    for (size_t i = 0; result == 0 && i < count; i++) {
        result = make_receiver(handles[i], index, promiscuous);
        if (result == 0 && count > 1)
            result = share_with(handles[i], handles[0]);
    }
    for (size_t i = 0; result == 0 && i < count; i++)
        result = admit(handles[i], types);
    return result;
}

struct fc_arrival {
    uint32_t len;
    uint16_t vlan_type, vlan_control;
    uint16_t checksum_start, checksum_offset;
    uint16_t segment_len;
    bool is_udp;
};

static struct fc_arrival describe(struct mmsghdr *message, const struct virtio_net_hdr *offload)
{
    struct fc_arrival arrival = {.len = message->msg_len - sizeof *offload};
    if (offload->flags & VIRTIO_NET_HDR_F_NEEDS_CSUM) {
        arrival.checksum_start = offload->csum_start;
        arrival.checksum_offset = offload->csum_offset;
    }
    if (offload->gso_type != VIRTIO_NET_HDR_GSO_NONE) {
        arrival.segment_len = offload->gso_size;
        arrival.is_udp = offload->gso_type == GSO_UDP_L4;
    }
    struct cmsghdr *note = CMSG_FIRSTHDR(&message->msg_hdr);
    if (note && note->cmsg_level == SOL_PACKET && note->cmsg_type == PACKET_AUXDATA) {
        struct tpacket_auxdata details;
        memcpy(&details, CMSG_DATA(note), sizeof details);
        if (details.tp_status & TP_STATUS_VLAN_VALID) {
            arrival.vlan_type = details.tp_vlan_tpid;
            arrival.vlan_control = details.tp_vlan_tci;
        }
    }
    return arrival;
}

/* Frame i goes to slot i. Its length is the true one, even if the slot cut it short. */
int fc_socket_receive(int handle, uint8_t *slots, size_t slot_len, struct fc_arrival *out, unsigned count)
{
    struct mmsghdr messages[BURST];
    struct iovec parts[BURST][2];
    struct virtio_net_hdr offloads[BURST];
    _Alignas(struct cmsghdr) char notes[BURST][CMSG_SPACE(sizeof(struct tpacket_auxdata))];
    count = RTE_MIN(count, (unsigned)BURST);
    for (unsigned i = 0; i < count; i++) {
        parts[i][0] = (struct iovec){&offloads[i], sizeof offloads[i]};
        parts[i][1] = (struct iovec){slots + i * slot_len, slot_len};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = parts[i], .msg_iovlen = 2, .msg_control = notes[i], .msg_controllen = sizeof notes[i]};
    }
    int received = or_errno(recvmmsg(handle, messages, count, MSG_TRUNC, NULL));
    for (int i = 0; i < received; i++)
        out[i] = describe(&messages[i], &offloads[i]);
    return received == -EAGAIN || received == -ENETDOWN ? 0 : received;
}

/* Copies frames to the kernel, and says how many. 0 means that its queue is full, and an error
 * that the first frame cannot be sent. */
int fc_socket_send(int handle, struct rte_mbuf *const *mbufs, unsigned count)
{
    struct mmsghdr messages[BURST];
    struct iovec parts[4 * BURST];
    unsigned ready = 0, used = 0;
    for (; ready < count && ready < BURST && used + mbufs[ready]->nb_segs <= RTE_DIM(parts); ready++) {
        messages[ready].msg_hdr = (struct msghdr){.msg_iov = &parts[used], .msg_iovlen = mbufs[ready]->nb_segs};
        const struct rte_mbuf *segment = mbufs[ready];
        for (unsigned left = segment->nb_segs; left > 0; left--, segment = segment->next)
            parts[used++] = (struct iovec){rte_pktmbuf_mtod(segment, void *), segment->data_len};
    }
    int sent = ready ? or_errno(sendmmsg(handle, messages, ready, 0)) : -EMSGSIZE;
    return sent == -EAGAIN || sent == -ENOBUFS ? 0 : sent;
}

/* The frames that found the queue full since the last call. */
uint32_t fc_socket_take_missed(int handle)
{
    struct tpacket_stats stats;
    socklen_t len = sizeof stats;
    return getsockopt(handle, SOL_PACKET, PACKET_STATISTICS, &stats, &len) == 0 ? stats.tp_drops : 0;
}
