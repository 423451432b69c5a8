/* DPDK's inline functions, and its large structures reduced to the fields that we use.
 * lib.rs declares everything here. An int result is a negative errno on failure. */

#define _GNU_SOURCE
/* For the request to let go of a VFIO device. */
#define ALLOW_EXPERIMENTAL_API
#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include <rte_dev.h>
#include <rte_devargs.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_kvargs.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

#define FIELD(name, offset, size)                                                                  \
    _Static_assert(offsetof(struct rte_mbuf, name) == (offset) &&                                  \
                       sizeof(((struct rte_mbuf *)0)->name) == (size),                             \
                   "rte_mbuf." #name " is not where lib.rs expects it")

FIELD(buf_addr, 0, 8);
FIELD(data_off, 16, 2);
FIELD(nb_segs, 20, 2);
FIELD(ol_flags, 24, 8);
FIELD(pkt_len, 36, 4);
FIELD(data_len, 40, 2);
FIELD(buf_len, 54, 2);
_Static_assert(RTE_MBUF_F_RX_VLAN_STRIPPED == 1 << 6, "lib.rs has another value for this flag");
_Static_assert((RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_IPV6) == 0x104 && RTE_ETH_RSS_IP == 0xa38c &&
                   (RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP) == 0x31c70,
               "lib.rs has other values for the RSS types");

/* The log: what DPDK said since it was last taken, cut off when the buffer is full. */

static FILE *log_stream;
static char log_text[4096];

size_t fc_log_take(char *out, size_t room)
{
    if (!log_stream)
        return 0;
    flockfile(log_stream);
    size_t len = RTE_MIN((size_t)ftell(log_stream), RTE_MIN(room, sizeof log_text));
    memcpy(out, log_text, len);
    rewind(log_stream);
    funlockfile(log_stream);
    return len;
}

/* libbpf and libxdp number their levels alike, from 0 for a warning. */
static int log_for_bpf(int level, const char *format, va_list arguments)
{
    return rte_vlog(level == 0 ? RTE_LOG_WARNING : RTE_LOG_DEBUG, RTE_LOGTYPE_USER1, format, arguments);
}

/* They come with the AF_XDP driver, if that is installed, and would print to standard error. */
static void divert_bpf_logs(void)
{
    const char *setters[][2] = {{"libbpf.so.0", "libbpf_set_print"},
                                {"libbpf.so.1", "libbpf_set_print"},
                                {"libxdp.so.1", "libxdp_set_print"}};
    for (size_t i = 0; i < RTE_DIM(setters); i++) {
        void *library = dlopen(setters[i][0], RTLD_LAZY | RTLD_NOLOAD);
        void *(*set)(int (*)(int, const char *, va_list)) = library ? dlsym(library, setters[i][1]) : NULL;
        if (set)
            set(log_for_bpf);
    }
}

/* The environment. */

/* libxdp's dispatcher pins files that only CAP_SYS_ADMIN can take away, while CAP_NET_ADMIN detaches a plain
 * program. A variable can safely be set only before there are threads. */
__attribute__((constructor)) static void skip_xdp_dispatcher(void)
{
    setenv("LIBXDP_SKIP_DISPATCHER", "1", 0);
}

int fc_eal_init(int argc, char **argv, bool quiet)
{
    log_stream = quiet ? fmemopen(log_text, sizeof log_text, "w") : NULL;
    if (log_stream)
        setvbuf(log_stream, NULL, _IONBF, 0);
    rte_openlog_stream(log_stream ? log_stream : stderr);
    int result = rte_eal_init(argc, argv) < 0 ? -(rte_errno ? rte_errno : EINVAL) : 0;
    fflush(stdout);
    divert_bpf_logs();
    return result;
}

const char *fc_driver_folder(void)
{
    return RTE_EAL_PMD_PATH;
}

/* Pools. */

/* Without huge pages DPDK puts one mbuf on each small page, where their headers all compete for
 * the same cache sets. Memory that no device reads directly can be packed instead. */
static int populate_plain(struct rte_mempool *pool)
{
    size_t each = pool->header_size + pool->elt_size + pool->trailer_size;
    size_t len = RTE_ALIGN_CEIL(each * (pool->size + 1ul), (size_t)RTE_PGSIZE_2M);
    char *memory = mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return -errno;
    madvise(memory, len, MADV_HUGEPAGE);
    int result = rte_mempool_populate_iova(pool, memory, RTE_BAD_IOVA, len, NULL, NULL);
    if (result < 0)
        munmap(memory, len);
    return result;
}

uint16_t fc_pool_page_room(void)
{
    unsigned empty = sizeof(struct rte_mbuf) + RTE_PKTMBUF_HEADROOM;
    return RTE_PGSIZE_4K - rte_mempool_calc_obj_size(empty, RTE_MEMPOOL_F_NO_SPREAD, NULL);
}

int fc_pool_create(const char *name, uint32_t count, uint32_t cache, uint16_t room, int socket,
                   bool plain, struct rte_mempool **created)
{
    if (room > UINT16_MAX - RTE_PKTMBUF_HEADROOM)
        return -EINVAL;
    struct rte_pktmbuf_pool_private sizes = {.mbuf_data_room_size = RTE_PKTMBUF_HEADROOM + room};
    unsigned size = sizeof(struct rte_mbuf) + sizes.mbuf_data_room_size;
    /* Padding would spoil the fit of an mbuf that fills its page. */
    bool fills_page = rte_mempool_calc_obj_size(size, RTE_MEMPOOL_F_NO_SPREAD, NULL) == RTE_PGSIZE_4K;
    unsigned flags = (plain ? RTE_MEMPOOL_F_NO_IOVA_CONTIG : 0) | (fills_page ? RTE_MEMPOOL_F_NO_SPREAD : 0);
    struct rte_mempool *pool = rte_mempool_create_empty(name, count, size, cache, sizeof sizes, socket, flags);
    if (!pool)
        return -(rte_errno ? rte_errno : ENOMEM);
    int result = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
    if (result == 0) {
        rte_pktmbuf_pool_init(pool, &sizes);
        result = plain ? populate_plain(pool) : rte_mempool_populate_default(pool);
    }
    if (result < 0 || pool->populated_size != count) {
        rte_mempool_free(pool);
        return result < 0 ? result : -ENOMEM;
    }
    rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
    *created = pool;
    return 0;
}

/* Mbufs. */

struct rte_mbuf *fc_mbuf_from(struct rte_mempool *pool, const uint8_t *bytes, uint32_t len)
{
    struct rte_mbuf *head = rte_pktmbuf_alloc(pool), *tail = head;
    while (tail) {
        uint16_t part = RTE_MIN(len, (uint32_t)rte_pktmbuf_tailroom(tail));
        memcpy(rte_pktmbuf_mtod(tail, void *), bytes, part);
        tail->data_len = part;
        head->pkt_len += part;
        bytes += part;
        len -= part;
        if (len == 0)
            return head;
        tail->next = head->nb_segs < RTE_MBUF_MAX_NB_SEGS ? rte_pktmbuf_alloc(pool) : NULL;
        tail = tail->next;
        head->nb_segs += tail != NULL;
    }
    rte_pktmbuf_free(head);
    return NULL;
}

/* Whether each segment lies inside its buffer, and the chain is as long as its head says. */
bool fc_mbuf_is_sound(const struct rte_mbuf *head)
{
    const struct rte_mbuf *segment = head;
    uint32_t len = 0;
    for (unsigned left = head->nb_segs; left > 0; left--, segment = segment->next) {
        if (!segment || segment->data_off + segment->data_len > segment->buf_len)
            return false;
        len += segment->data_len;
    }
    return !segment && len == head->pkt_len;
}

void fc_mbuf_gather(const struct rte_mbuf *mbuf, uint8_t *out, size_t room)
{
    for (unsigned left = mbuf->nb_segs; left > 0 && mbuf->data_len <= room; left--, mbuf = mbuf->next) {
        memcpy(out, rte_pktmbuf_mtod(mbuf, const void *), mbuf->data_len);
        out += mbuf->data_len;
        room -= mbuf->data_len;
    }
}

int fc_mbuf_restore_vlan(struct rte_mbuf **mbuf)
{
    return rte_vlan_insert(mbuf);
}

/* Ports. */

struct fc_port_info {
    char driver[32];
    uint64_t rss_types;
    int32_t numa_node;
    uint16_t max_rx_queues, max_tx_queues, mtu, max_mtu, rss_table_len;
    bool chains;
};

struct fc_port_setup {
    struct rte_mempool *pool;
    const uint8_t *rss_key;
    uint64_t rss_types;
    uint16_t rx_queues, tx_queues, descriptors, mtu;
    bool chains;
};

struct fc_port_counters {
    uint64_t received, sent, missed, receive_errors, transmit_errors, no_mbufs;
};

int fc_port_find(const char *name)
{
    uint16_t port;
    if (rte_eth_dev_get_port_by_name(name, &port) == 0)
        return port;
    /* Some drivers name their ports differently from the device. */
    struct rte_dev_iterator matches;
    RTE_ETH_FOREACH_MATCHING_DEV(port, name, &matches) {
        rte_eth_iterator_cleanup(&matches);
        return port;
    }
    return -ENODEV;
}

int fc_port_info(uint16_t port, struct fc_port_info *out)
{
    struct rte_eth_dev_info info;
    int result = rte_eth_dev_info_get(port, &info);
    if (result < 0)
        return result;
    *out = (struct fc_port_info){
        .numa_node = rte_eth_dev_socket_id(port),
        .max_rx_queues = info.max_rx_queues,
        .max_tx_queues = info.max_tx_queues,
        .max_mtu = RTE_MIN((uint32_t)info.max_mtu, info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN),
        .rss_table_len = info.reta_size,
        .rss_types = info.flow_type_rss_offloads,
        .chains = (info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER) &&
                  (info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS),
    };
    snprintf(out->driver, sizeof out->driver, "%s", info.driver_name ? info.driver_name : "");
    return rte_eth_dev_get_mtu(port, &out->mtu);
}

/* The index of the kernel's interface behind a port. 0 if the driver names none, or there is no such port. */
unsigned fc_port_interface(uint16_t port)
{
    struct rte_eth_dev_info info;
    return rte_eth_dev_is_valid_port(port) && rte_eth_dev_info_get(port, &info) == 0 ? info.if_index : 0;
}

static int keep_largest(const char *key, const char *value, void *largest)
{
    (void)key;
    *(uint32_t *)largest = RTE_MAX(*(uint32_t *)largest, value ? (uint32_t)strtoul(value, NULL, 0) : 0);
    return 0;
}

/* The bytes that the driver will write to each mbuf without looking at its size. Only the null
 * driver does that, and its arguments are read here as it reads them. */
uint32_t fc_port_unchecked_copy_len(uint16_t port)
{
    struct rte_eth_dev_info info;
    if (rte_eth_dev_info_get(port, &info) < 0 || !info.driver_name || strcmp(info.driver_name, "net_null") != 0)
        return 0;
    const struct rte_devargs *devargs = rte_dev_devargs(info.device);
    struct rte_kvargs *arguments = rte_kvargs_parse(devargs && devargs->args ? devargs->args : "", NULL);
    uint32_t size = 0, copies = 0;
    if (arguments) {
        rte_kvargs_process(arguments, "size", keep_largest, &size);
        rte_kvargs_process(arguments, "copy", keep_largest, &copies);
        rte_kvargs_free(arguments);
    }
    return copies ? RTE_MAX(size, (uint32_t)RTE_ETHER_MIN_LEN) : 0;
}

/* What has ended each port's service, as lib.rs's `Failure`. Drivers report it on the EAL's interrupt thread. */
enum { FC_WORKING, FC_RESET, FC_REMOVED };
static _Atomic uint8_t failures[RTE_MAX_ETHPORTS];

static int note_port_event(uint16_t port, enum rte_eth_event_type event, void *ours, void *drivers)
{
    (void)ours, (void)drivers;
    failures[port] = event == RTE_ETH_EVENT_INTR_RMV ? FC_REMOVED : FC_RESET;
    return 0;
}

/* The kernel wants a VFIO device back, to unbind or unplug it, and waits until we close it. */
static void note_device_event(const char *name, enum rte_dev_event_type event, void *port)
{
    (void)name;
    if (event == RTE_DEV_EVENT_REMOVE)
        failures[(uintptr_t)port] = FC_REMOVED;
}

static void watch_for_failure(uint16_t port, const struct rte_eth_dev_info *info)
{
    const enum rte_eth_event_type events[] = {RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV,
                                              RTE_ETH_EVENT_RECOVERY_FAILED};
    failures[port] = FC_WORKING;
    for (size_t i = 0; i < RTE_DIM(events); i++)
        rte_eth_dev_callback_register(port, events[i], note_port_event, NULL);
    if (info->device)
        rte_dev_event_callback_register(rte_dev_name(info->device), note_device_event, (void *)(uintptr_t)port);
}

uint8_t fc_port_failure(uint16_t port)
{
    return failures[port];
}

int fc_port_configure(uint16_t port, const struct fc_port_setup *setup)
{
    struct rte_eth_dev_info info;
    struct rte_eth_conf conf = {0};
    int result = rte_eth_dev_info_get(port, &info);
    if (result < 0)
        return result;
    watch_for_failure(port, &info);
    conf.intr_conf.rmv = (*info.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0;
    if (setup->rss_key) {
        conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        conf.rx_adv_conf.rss_conf.rss_key = (uint8_t *)setup->rss_key;
        conf.rx_adv_conf.rss_conf.rss_key_len = info.hash_key_size;
        conf.rx_adv_conf.rss_conf.rss_hf = setup->rss_types;
    }
    conf.rxmode.mtu = setup->mtu;
    if (setup->chains) {
        conf.rxmode.offloads = RTE_ETH_RX_OFFLOAD_SCATTER;
        conf.txmode.offloads = RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    }
    uint16_t rx_len = setup->descriptors, tx_len = setup->descriptors;
    int socket = rte_eth_dev_socket_id(port);
    result = rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf);
    if (result == 0)
        result = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_len, &tx_len);
    for (uint16_t queue = 0; result == 0 && queue < setup->rx_queues; queue++)
        result = rte_eth_rx_queue_setup(port, queue, rx_len, socket, NULL, setup->pool);
    for (uint16_t queue = 0; result == 0 && queue < setup->tx_queues; queue++)
        result = rte_eth_tx_queue_setup(port, queue, tx_len, socket, NULL);
    return result;
}

int fc_port_set_rss_table(uint16_t port, const uint16_t *queues, uint16_t len)
{
    struct rte_eth_rss_reta_entry64 groups[(UINT16_MAX + 1) / RTE_ETH_RETA_GROUP_SIZE] = {0};
    for (uint16_t i = 0; i < len; i++) {
        groups[i / RTE_ETH_RETA_GROUP_SIZE].mask |= 1ull << i % RTE_ETH_RETA_GROUP_SIZE;
        groups[i / RTE_ETH_RETA_GROUP_SIZE].reta[i % RTE_ETH_RETA_GROUP_SIZE] = queues[i];
    }
    return rte_eth_dev_rss_reta_update(port, groups, len);
}

int fc_port_counters(uint16_t port, struct fc_port_counters *out)
{
    struct rte_eth_stats stats = {0};
    int result = rte_eth_stats_get(port, &stats);
    /* AF_XDP's errors are the frames that it had no room for, each time that they were offered. */
    struct rte_eth_dev_info info;
    if (stats.oerrors && rte_eth_dev_info_get(port, &info) == 0 && strcmp(info.driver_name, "net_af_xdp") == 0)
        stats.oerrors = 0;
    *out = (struct fc_port_counters){stats.ipackets, stats.opackets, stats.imissed,
                                     stats.ierrors,  stats.oerrors,  stats.rx_nombuf};
    /* Some drivers' errors are positive. */
    return -abs(result);
}

/* A device that cannot say is taken to have one. */
bool fc_port_has_link(uint16_t port)
{
    struct rte_eth_link link;
    return rte_eth_link_get_nowait(port, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

uint16_t fc_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t room)
{
    return rte_eth_rx_burst(port, queue, mbufs, room);
}

uint16_t fc_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
    return rte_eth_tx_burst(port, queue, mbufs, count);
}
