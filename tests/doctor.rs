//! `flowcache doctor` on made-up machines, and on this one. It needs no DPDK.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use common::scratch::Scratch;
use common::{failed, flowcache, succeeded};
use serde_json::Value;

const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";
const PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

struct Machine(Scratch);

impl Machine {
    /// Two NUMA nodes of four threads, with a NIC that is ready on the second, seen by root.
    fn ready() -> Self {
        let machine = Self(Scratch::new());
        machine.user(0, "000001ffffffffff");
        for (file, text) in [
            ("proc/meminfo", "MemAvailable:    8000000 kB"),
            ("proc/cpuinfo", "vendor_id\t: GenuineIntel\nflags\t: fpu sse"),
            ("sys/class/iommu/dmar0/uevent", ""),
            ("sys/class/net/eth0/type", "1"),
            ("sys/class/net/eth0/operstate", "up"),
            ("sys/devices/system/node/node1/cpulist", "4-7"),
            ("sys/devices/system/cpu/cpu6/topology/thread_siblings_list", "6-7"),
            ("sys/devices/system/cpu/cpu7/topology/thread_siblings_list", "6-7"),
            ("dev/vfio/vfio", ""),
            ("dev/vfio/12", ""),
            (&format!("{NIC}/class"), "0x020000"),
            (&format!("{NIC}/numa_node"), "1"),
            (&format!("{PAGES}/free_hugepages"), "512"),
            (&format!("{PAGES}/nr_hugepages"), "512"),
        ] {
            machine.write(file, text);
        }
        for (file, mode) in [("dev/vfio/vfio", 0o666), ("dev/vfio/12", 0o600)] {
            std::fs::set_permissions(machine.0.path(file), PermissionsExt::from_mode(mode)).unwrap();
        }
        machine.link(&format!("{NIC}/driver"), "vfio-pci");
        machine.link(&format!("{NIC}/iommu_group"), "12");
        machine
    }

    fn user(&self, id: u32, capabilities: &str) {
        let ids = format!("{id}\t{id}\t{id}\t{id}");
        self.write(
            "proc/self/status",
            &format!("Uid:\t{ids}\nGid:\t{ids}\nCapEff:\t{capabilities}\nCpus_allowed_list:\t0-7"),
        );
    }

    fn place(&self, file: &str) -> PathBuf {
        let path = PathBuf::from(self.0.path(file));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = std::fs::remove_file(&path);
        path
    }

    fn write(&self, file: &str, text: &str) {
        std::fs::write(self.place(file), format!("{text}\n")).unwrap();
    }

    fn link(&self, file: &str, name: &str) {
        symlink(format!("../../{name}"), self.place(file)).unwrap();
    }

    /// A line for each finding that is not ok, other than the build's.
    fn faults(&self, arguments: &str) -> Vec<String> {
        let words: Vec<_> =
            ["doctor", "--json", "--root", "."].into_iter().chain(arguments.split_whitespace()).collect();
        let output = self.0.run(&words);
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(output.status.code(), Some(i32::from(report["problems"] != 0)));
        let findings = report["findings"].as_array().unwrap().iter();
        let describe = |finding: &Value| {
            let [status, check, message, fix] =
                ["status", "check", "message", "fix"].map(|key| finding[key].as_str().unwrap_or_default());
            // Only parsed, never run.
            succeeded(&Command::new("sh").args(["-n", "-c", fix]).output().unwrap());
            format!("{status} {check}: {message} $ {fix}")
        };
        findings.filter(|finding| finding["status"] != "ok" && finding["check"] != "build").map(describe).collect()
    }

    #[track_caller]
    fn has_one_fault(&self, arguments: &str, start: &str, fix: &str) {
        let faults = self.faults(arguments);
        assert!(matches!(&faults[..], [fault] if fault.starts_with(start) && fault.contains(fix)), "{faults:#?}");
    }

    #[track_caller]
    fn is_ready_for(&self, arguments: &str) {
        assert_eq!(self.faults(arguments), [""; 0]);
    }
}

#[test]
fn huge_pages_must_be_free_on_the_nics_node_and_the_fix_brings_enough() {
    let machine = Machine::ready();
    machine.is_ready_for("--port 3b:00.0");
    machine.write("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "9999");
    machine.write(&format!("{PAGES}/free_hugepages"), "2");
    machine.has_one_fault(
        "--port 3b:00.0",
        "problem huge_pages: 4 MiB",
        &format!("$ echo 546 | sudo tee /{PAGES}/nr_hugepages"),
    );
    machine.is_ready_for("--port eth0");
    machine.write(&format!("{PAGES}/free_hugepages"), "36");
    machine.is_ready_for("--port 3b:00.0");

    machine.write("big.toml", "[live]\nports = ['lan=3b:00.0']\nmbufs = '100k'\nmtu = 9000");
    machine.has_one_fault("--config big.toml", "problem huge_pages", "need 992");
    machine.write("sys/devices/system/node/node1/hugepages/hugepages-1048576kB/free_hugepages", "1");
    machine.is_ready_for("--config big.toml");
}

#[test]
fn a_nic_needs_a_driver_and_its_group_to_itself() {
    let machine = Machine::ready();
    assert!(machine.faults("--port 3b:00.7")[0].starts_with("problem driver: there is no NIC at 0000:3b:00.7"));
    for (other, class) in [("0000:3a:00.0", "0x060400"), ("0000:3b:00.1", "0x020000")] {
        machine.link(&format!("sys/kernel/iommu_groups/12/devices/{other}"), other);
        machine.write(&format!("sys/bus/pci/devices/{other}/class"), class);
        machine.link(&format!("sys/bus/pci/devices/{other}/driver"), "some_driver");
    }
    machine.has_one_fault("--port 3b:00.0", "problem iommu", "$ sudo dpdk-devbind.py --bind vfio-pci 0000:3b:00.1");

    machine.link(&format!("{NIC}/driver"), "ixgbe");
    machine.write(&format!("{NIC}/net/it's;odd/type"), "1");
    machine.write("proc/net/route", "Iface\tDestination\nit's;odd\t00000000\t0100000A");
    let fix =
        r"default route $ sudo modprobe vfio-pci && sudo ip link set dev 'it'\''s;odd' down && sudo dpdk-devbind.py";
    machine.has_one_fault("--port 3b:00.0", "problem driver: 0000:3b:00.0 has ixgbe", fix);
}

#[test]
fn the_fix_for_a_missing_iommu_suits_the_machine() {
    let machine = Machine::ready();
    std::fs::remove_dir_all(machine.0.path("sys/class/iommu")).unwrap();
    machine.link(&format!("{NIC}/driver"), "ixgbe");
    // The NIC is left alone until it can be bound.
    let waits_for = |fix: &str| {
        let faults = machine.faults("--port 3b:00.0");
        assert!(matches!(&faults[..], [iommu, driver] if iommu.contains(fix) && driver.ends_with("$ ")), "{faults:#?}");
    };
    waits_for("intel_iommu=on");
    machine.write("proc/cmdline", "ro intel_iommu=on");
    waits_for("--firmware-setup");
    machine.write("proc/cpuinfo", "flags\t: fpu hypervisor");
    machine.has_one_fault("--port 3b:00.0", "problem driver", "--bind uio_pci_generic 0000:3b:00.0");
    machine.write("proc/sys/kernel/osrelease", "6.12");
    machine.write("boot/config-6.12", "CONFIG_VFIO_NOIOMMU=y");
    waits_for("enable_unsafe_noiommu_mode");
    // Without a port, nothing is known to be in the way.
    let survey = machine.faults("");
    assert!(survey.len() == 3 && survey.iter().all(|fault| fault.starts_with("warning")), "{survey:#?}");
    machine.write("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "Y");
    machine.has_one_fault("--port 3b:00.0", "problem driver", "--bind vfio-pci 0000:3b:00.0");
}

#[test]
fn uio_needs_a_drop_in_and_no_translation() {
    let machine = Machine::ready();
    machine.link(&format!("{NIC}/driver"), "uio_pci_generic");
    machine.write("etc/group", "flowcache:x:54321:");
    machine.has_one_fault("--port 3b:00.0", "warning permissions: flowcache.service", "no-iommu.conf");
    machine.write("etc/systemd/system/flowcache.service.d/a.conf", include_str!("../packaging/no-iommu.conf"));
    machine.is_ready_for("--port 3b:00.0");
    machine.write("sys/bus/pci/12/type", "DMA-FQ");
    machine.has_one_fault("--port 3b:00.0", "problem driver", "--bind vfio-pci");
}

#[test]
fn mellanox_needs_its_verbs_device_and_capabilities() {
    let machine = Machine::ready();
    machine.link(&format!("{NIC}/driver"), "mlx5_core");
    machine.has_one_fault("--port 3b:00.0", "problem driver", "modprobe --all ib_uverbs mlx5_ib");
    machine.write(&format!("{NIC}/infiniband_verbs/uverbs1/dev"), "");
    machine.has_one_fault("--port 3b:00.0", "problem permissions: there is no /dev/infiniband/uverbs1", "ls");
    machine.write("dev/infiniband/uverbs1", "");
    machine.is_ready_for("--port 3b:00.0");
    machine.user(54_322, "0");
    let lacks = "problem permissions: this user lacks CAP_NET_ADMIN and CAP_NET_RAW and CAP_IPC_LOCK and access";
    machine.has_one_fault("--port 3b:00.0", lacks, "sudo flowcache run");
}

#[test]
fn a_virtual_function_must_be_trusted() {
    let (machine, parent) = (Machine::ready(), "sys/bus/pci/devices/0000:3a:00.0");
    machine.link(&format!("{NIC}/physfn"), "0000:3a:00.0");
    machine.link(&format!("{parent}/virtfn2"), "0000:3b:00.0");
    machine.write(&format!("{parent}/net/eth3/type"), "1");
    machine.has_one_fault("--port 3b:00.0", "warning port", "ip link set dev eth3 vf 2 trust on");
}

#[test]
#[cfg(feature = "dpdk")]
fn a_nic_needs_its_driver_of_dpdks_and_ice_its_package() {
    let machine = Machine::ready();
    let folder = Command::new("sh").args(["-c", "ls -d /usr/lib/*/dpdk/pmds-* | tail -n 1"]).output().unwrap();
    let folder = succeeded(&folder).trim().to_owned();
    let install =
        |library: &str| symlink(format!("{folder}/{library}"), machine.place(&format!(".{folder}/{library}")));
    // An E810-XXV.
    machine.write(&format!("{NIC}/vendor"), "0x8086");
    machine.write(&format!("{NIC}/device"), "0x159b");
    install("librte_net_i40e.so").unwrap();
    machine.has_one_fault("--port 3b:00.0", "problem driver: none of DPDK's", "8086:159b $ sudo apt-get install");
    install("librte_net_ice.so").unwrap();
    machine.write("lib/firmware/intel/ice/ddp/ice-1.3.30.0.pkg", "");
    machine.has_one_fault("--port 3b:00.0", "problem driver: 0000:3b:00.0 needs Intel's DDP", "firmware-intel-misc");
    machine.write("etc/os-release", "VERSION_CODENAME=bookworm");
    machine.has_one_fault("--port 3b:00.0", "problem driver", "install firmware-misc-nonfree");
    machine.is_ready_for("--port 3b:00.0,safe-mode-support=1");
    machine.write("lib/firmware/intel/ice/ddp/ice.pkg.xz", "");
    machine.is_ready_for("--port 3b:00.0");
}

#[test]
fn cores_are_checked_and_those_suggested_pass() {
    let machine = Machine::ready();
    machine.has_one_fault("--port 3b:00.0 --cores 9", "problem cores: core 9", "--cores 7");
    machine.has_one_fault("--port 3b:00.0 --cores 2", "warning cores: core 2 is not on the NIC's", "--cores 7");
    machine.has_one_fault("--port 3b:00.0 --workers 2", "warning cores: of cores 7,6", "--cores 7,5");
    machine.has_one_fault("--port eth0 --workers 8", "warning cores: 8 workers on 8 cores", "--workers 7");
    machine.is_ready_for("--port 3b:00.0 --workers 2 --cores 7,5");
    machine.write("sys/devices/system/cpu/cpu7/cpufreq/scaling_governor", "powersave");
    machine.has_one_fault(
        "--port eth0",
        "warning cores",
        "$ echo performance | sudo tee /sys/devices/system/cpu/cpu7/",
    );
}

#[test]
fn interfaces_memory_and_permissions_are_checked() {
    let machine = Machine::ready();
    machine.has_one_fault("--port eth9", "problem port: there is no interface eth9", "ip -brief link");
    machine.has_one_fault("--port a/b", "problem port: a/b: it is not an interface", "ip -brief link");
    machine.write("huge.toml", "[table]\nmax_flows = '100M'");
    machine.has_one_fault("--port eth0 --config huge.toml", "problem memory", "--max-flows");
    machine.link("sys/class/net/eth0/master", "br0");
    machine.is_ready_for("--port eth0");
    machine.has_one_fault("--port eth0 --port net_null0", "problem port: eth0 belongs to br0", "dev eth0 nomaster");

    machine.write("etc/group", "flowcache:x:54321:");
    machine.has_one_fault("--port 3b:00.0", "warning permissions: flowcache.service", "udevadm");
    machine.write("etc/flowcache/flowcache.toml", "live.ports = ['3b:00.0']");
    machine.has_one_fault("--config etc/flowcache/flowcache.toml", "problem permissions: flowcache.service", "udevadm");
    machine.write("etc/group", "");
    machine.user(54_322, "0");
    machine.has_one_fault(
        "--port eth0",
        "problem permissions: this user lacks CAP_NET_RAW $",
        "sudo flowcache run --port eth0",
    );
    machine.has_one_fault("--port 3b:00.0", "problem permissions", "CAP_IPC_LOCK and access to /dev/vfio/12");
    machine.is_ready_for("--port net_null0");
}

#[test]
fn a_gateway_needs_taps_forwarding_and_events() {
    let (machine, gateway) = (Machine::ready(), "--route --port eth0");
    machine.write("proc/net/route", "eth0\t00000000");
    machine.write("proc/sys/net/ipv4/conf/all/forwarding", "0");
    machine.write("proc/sys/net/ipv4/conf/eth0/forwarding", "1");
    machine.has_one_fault(gateway, "problem gateway: there is no /dev/net/tun", "modprobe tun");
    machine.write("dev/net/tun", "");
    // Between runs the tap has no carrier, and the interface has another name.
    for (file, text) in [("eth0/operstate", "down"), ("fc-eth0/operstate", "up"), ("fc-eth0/type", "1")] {
        machine.write(&format!("sys/class/net/{file}"), text);
    }
    machine.write("sys/class/net/fc-eth0/ifalias", "flowcache port eth0, was eth0");
    machine.is_ready_for(gateway);
    for (name, fix) in [("ipv4/conf/eth0/forwarding", "ip_forward=1"), ("netfilter/nf_conntrack_events", "events=1")] {
        machine.write(&format!("proc/sys/net/{name}"), "0");
        machine.has_one_fault(gateway, "warning gateway", fix);
        machine.write(&format!("proc/sys/net/{name}"), "1");
    }
    machine.write("sys/class/net/fc-eth0/upper_eth0.7", "");
    machine.has_one_fault(gateway, "warning gateway: eth0.7 is on eth0", "anew on the tap");
    machine.user(54_322, "0");
    machine.has_one_fault(
        "--route --port a=net_null0",
        "problem permissions: this user lacks CAP_NET_ADMIN",
        "--route",
    );
}

#[test]
fn this_machine_is_examined() {
    let text = succeeded(&flowcache(&["doctor"]));
    for check in ["build", "driver", "iommu", "huge_pages", "memory", "cores", "permissions"] {
        assert!(text.lines().any(|line| line.split_whitespace().nth(1) == Some(check)), "{check} is not in {text}");
    }
    assert_eq!(text.contains("--features dpdk"), !cfg!(feature = "dpdk"));
    assert!(failed(&flowcache(&["doctor", "--root", "/absent"]), 1).contains("cannot examine /absent"));
}
