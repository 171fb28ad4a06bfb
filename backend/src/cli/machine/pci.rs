//! Where QEMU puts a machine's PCI devices.
//!
//! A device that is not known to be one is passed over. So a slot that is found taken really is,
//! and one that is found free may not be, unless it is as late as ours.

use std::collections::BTreeMap;

use super::Fault;
use super::command_line::CommandLine;
use super::options::Options;

const CHECK: &str = "slots";
/// In the first free slots, ours would be the disk that the firmware boots and the guest's `vda`,
/// and the guest's other devices would move.
const FIRST_OF_OURS: u8 = 0x18;
/// Each has a bus with a single slot.
const PORTS: [&str; 3] = ["pcie-root-port", "ioh3420", "xio3130-downstream"];
const DISPLAYS: [&str; 7] = [
    "VGA",
    "cirrus-vga",
    "qxl-vga",
    "virtio-vga",
    "virtio-vga-gl",
    "vmware-svga",
    "ati-vga",
];
/// Besides those, and any with `pci` in its name.
const OTHERS: [&str; 8] = [
    "e1000",
    "e1000e",
    "rtl8139",
    "nvme",
    "ahci",
    "qemu-xhci",
    "nec-usb-xhci",
    "intel-hda",
];

#[derive(Clone, Copy, PartialEq)]
enum Board {
    Pc,
    Q35,
    Virt,
    WithoutPci,
    Unknown,
}

impl Board {
    fn of(line: &CommandLine) -> Self {
        let machine = line.merged("machine");
        let is_x86 = match line.program.rsplit_once("qemu-system-") {
            Some((_, arch)) => ["x86_64", "i386"].contains(&arch),
            None => cfg!(target_arch = "x86_64"),
        };
        match machine.kind() {
            "" if is_x86 => Self::Pc,
            kind if kind == "q35" || kind.starts_with("pc-q35") => Self::Q35,
            kind if kind == "pc" || kind.starts_with("pc-i440fx") => Self::Pc,
            kind if kind == "virt" || kind.starts_with("virt-") => Self::Virt,
            "microvm" if machine.switch("pcie") != Some(true) => Self::WithoutPci,
            "isapc" => Self::WithoutPci,
            _ => Self::Unknown,
        }
    }
}

pub struct Layout<'a> {
    line: &'a CommandLine,
    board: Board,
    /// Who has each function of each slot of each bus.
    taken: BTreeMap<(&'a str, u8, u8), String>,
    pub faults: Vec<Fault>,
}

impl<'a> Layout<'a> {
    pub fn of(line: &'a CommandLine) -> Self {
        let board = Board::of(line);
        let mut layout = Self {
            line,
            board,
            taken: BTreeMap::new(),
            faults: Vec::new(),
        };
        let (root, chipset) = match board {
            Board::Pc => (layout.root(), &[0, 1][..]),
            Board::Q35 => (layout.root(), &[0, 0x1f][..]),
            _ => (layout.root(), &[0][..]),
        };
        (layout.taken).extend(
            chipset
                .iter()
                .map(|&slot| ((root, slot, 0), "the chipset".to_owned())),
        );
        if [Board::Pc, Board::Q35].contains(&board) && !line.has("nodefaults") {
            if !line.has("vga")
                && !line
                    .all("device")
                    .any(|device| DISPLAYS.contains(&device.kind()))
            {
                layout.take_first_free(root, "the default display".to_owned());
            }
            if !["net", "netdev", "nic"].iter().any(|name| line.has(name)) {
                layout.take_first_free(root, "the default network card".to_owned());
            }
        }
        let mut devices: Vec<_> = line.all("device").filter(|device| is_pci(device)).collect();
        // QEMU makes those last.
        devices.sort_by_key(|device| device.is_json);
        devices.into_iter().for_each(|device| layout.plug(device));
        layout
    }

    fn root(&self) -> &'static str {
        if self.board == Board::Pc {
            "pci.0"
        } else {
            "pcie.0"
        }
    }

    fn plug(&mut self, device: &'a Options) {
        let (bus, title) = (device.get("bus").unwrap_or(self.root()), device.title());
        self.faults.extend(self.bus_fault(bus));
        let slot = match address(device) {
            None => self.take_first_free(bus, title.clone()),
            Some((slot, function)) => {
                if let Some(other) = self.taken.insert((bus, slot, function), title.clone()) {
                    let free = self.free_slots().next().map_or_else(String::new, |slot| {
                        format!(", such as addr={slot:#x} of {}", self.root())
                    });
                    let cause = format!("{other} and {title} are both in slot {slot:#x} of {bus}");
                    self.faults.push(Fault::new(
                        CHECK,
                        cause,
                        format!("move the second to a free slot{free}"),
                    ));
                }
                Some(slot)
            }
        };
        if self.is_port(bus) && slot != Some(0) {
            let cause = format!("{title} is not in slot 0 of the port {bus}, which has no other");
            self.faults.push(Fault::new(
                CHECK,
                cause,
                "give it a port of its own, and no addr",
            ));
        }
    }

    fn take_first_free(&mut self, bus: &'a str, title: String) -> Option<u8> {
        let slot = (0..32).find(|&slot| !self.taken.contains_key(&(bus, slot, 0)))?;
        self.taken.insert((bus, slot, 0), title);
        Some(slot)
    }

    fn is_port(&self, bus: &str) -> bool {
        self.line
            .with_id("device", bus)
            .is_some_and(|parent| PORTS.contains(&parent.kind()))
    }

    fn bus_fault(&self, bus: &str) -> Option<Fault> {
        let has_parent = |id: &str| self.line.with_id("device", id).is_some();
        // A bridge without an id names its bus by a count.
        let has_unnamed = || {
            self.line.all("device").any(|it| {
                it.get("id").is_none()
                    && (it.kind().contains("bridge") || PORTS.contains(&it.kind()))
            })
        };
        match self.board {
            Board::WithoutPci => Some(Fault::new(
                CHECK,
                "the machine has no PCI bus",
                "use the type q35 or pc, or give microvm pcie=on",
            )),
            Board::Unknown => None,
            _ if bus == self.root()
                || has_parent(bus)
                || bus.strip_suffix(".0").is_some_and(has_parent)
                || has_unnamed() =>
            {
                None
            }
            _ => Some(Fault::new(
                CHECK,
                format!("the machine has no bus {bus}"),
                format!("name {}, or a bridge or port by its id", self.root()),
            )),
        }
    }

    /// Why one more device could not go on this bus, or else on the root bus.
    pub fn fault_for(&self, bus: Option<&str>) -> Option<Fault> {
        let bus = bus.unwrap_or(self.root());
        let other = self
            .taken
            .iter()
            .find(|(place, _)| place.0 == bus && self.is_port(bus));
        let taken = other.map(|(_, other)| {
            Fault::new(
                CHECK,
                format!("the port {bus} has {other} already"),
                "add a pcie-root-port, and name that",
            )
        });
        self.bus_fault(bus).or(taken)
    }

    /// Those of the root bus, the best for us first.
    pub fn free_slots(&self) -> impl Iterator<Item = u8> {
        let is_free = |&slot: &u8| {
            (0..8).all(|function| !self.taken.contains_key(&(self.root(), slot, function)))
        };
        (FIRST_OF_OURS..0x1f)
            .chain((4..FIRST_OF_OURS).rev())
            .filter(is_free)
    }
}

fn is_pci(device: &Options) -> bool {
    let kind = device.kind();
    // Other buses have an `addr` too.
    let is_on_pci =
        device.get("addr").is_some() && device.get("bus").is_some_and(|bus| bus.starts_with("pci"));
    is_on_pci
        || (kind.contains("pci") && !kind.ends_with("-host"))
        || [&PORTS[..], &DISPLAYS, &OTHERS].concat().contains(&kind)
}

/// Its slot and function.
fn address(device: &Options) -> Option<(u8, u8)> {
    let text = device.get("addr")?;
    let (slot, function) = text.split_once('.').unwrap_or((text, "0"));
    let hex = |digits: &str| u8::from_str_radix(digits.trim_start_matches("0x"), 16).ok();
    hex(slot).zip(hex(function))
}
