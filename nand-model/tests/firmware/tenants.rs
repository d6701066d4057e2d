//! Several tenants: their addresses, their blocks, and UPI.

use std::collections::BTreeMap;

use nand_model::DriveError;
use nand_model::firmware::Allocation;

use super::*;

const READER: Load = Load { requests: 2000, gap_us: 2000, write_share: 0.02, pages: 1 };
const WRITER: Load = Load { requests: 2000, gap_us: 2000, write_share: 0.5, pages: 4 };

/// Runs two tenants of four dies each on a full drive, and then `inspect`.
fn share<T: Send + 'static>(
    allocation: Allocation,
    loads: [Load; 2],
    tune: impl FnOnce(&mut FirmwareOptions) -> f64,
    inspect: impl FnOnce(&FirmwareDrive, [TenantId; 2], [Vec<Finished>; 2]) -> T + Send + 'static,
) -> T {
    let mut options = FirmwareOptions::preset("upi").unwrap();
    (options.allocation, options.upi_window_s, options.over_provisioning) = (allocation, 0.2, 0.4);
    let exponent = tune(&mut options);
    Runtime::simulate(move |runtime| {
        let medium = Medium::timing_only(config(2, 4, 64, 16)).unwrap();
        let drive = FirmwareDrive::new(&runtime, medium, &options).unwrap();
        let tenants = [(); 2].map(|()| drive.add_tenant(TenantSpec::new().dies(4)).unwrap());
        drive.set_upi_exponent(tenants[0], exponent).unwrap();
        drive.age(|_, _| {}).unwrap();
        let tasks = [0, 1].map(|index| {
            let drive = drive.clone();
            runtime.spawn("tenant", move || loads[index].play(&drive, tenants[index])).unwrap()
        });
        inspect(&drive, tenants, tasks.map(|task| task.join()))
    })
    .unwrap()
}

fn dies_of(drive: &FirmwareDrive, tenant: TenantId) -> usize {
    drive.die_owners().iter().filter(|&&owner| owner == Some(tenant)).count()
}

#[test]
fn a_partition_is_untouched_by_its_neighbour_and_a_unified_tenant_is_not() {
    let ends = |allocation, neighbor| {
        share(
            allocation,
            [READER, neighbor],
            |_| 1.0,
            |_, _, [reads, _]| reads.iter().map(|read| read.finished_ns).collect::<Vec<_>>(),
        )
    };
    let idle = Load { requests: 0, ..WRITER };
    assert!(ends(Allocation::Partitioned, WRITER) == ends(Allocation::Partitioned, idle));
    assert!(ends(Allocation::Unified, WRITER) != ends(Allocation::Unified, idle));
    assert!(ends(Allocation::Upi, WRITER) == ends(Allocation::Upi, WRITER), "runs repeat");
}

#[test]
fn only_unified_tenants_share_a_block() {
    for &allocation in Allocation::ALL {
        let shared = share(
            allocation,
            [READER, WRITER],
            |_| 1.0,
            |drive, tenants, _| {
                let (mut owners, mut shared) = (BTreeMap::new(), false);
                for tenant in tenants {
                    for offset in (0..drive.capacity_bytes(tenant).unwrap()).step_by(PAGE as usize)
                    {
                        let Some(page) = drive.locate(tenant, offset).unwrap() else { continue };
                        let block = (page.block.die, page.block.block);
                        shared |= *owners.entry(block).or_insert(tenant) != tenant;
                    }
                }
                shared
            },
        );
        assert_eq!(shared, allocation == Allocation::Unified, "{allocation}");
    }
}

#[test]
fn upi_gives_dies_to_the_busier_tenant_unless_the_other_has_priority() {
    let reader_dies = |exponent| {
        share(
            Allocation::Upi,
            [READER, Load { requests: 1900, ..WRITER }],
            |_| exponent,
            |drive, [reader, writer], _| {
                assert_eq!(dies_of(drive, reader) + dies_of(drive, writer), 8);
                dies_of(drive, reader)
            },
        )
    };
    assert!(reader_dies(1.0) <= 2);
    assert!(reader_dies(30.0) >= 4);
}

#[test]
fn gc_brings_home_first_what_is_read() {
    let left_abroad = |weight| {
        let tune = |options: &mut FirmwareOptions| {
            options.upi_relocation_weight = weight;
            1.0
        };
        let loads = [Load { requests: 500, ..READER }, Load { requests: 500, ..WRITER }];
        share(Allocation::Upi, loads, tune, |drive, [reader, writer], _| {
            let hot = (0..32).map(|page| page * PAGE);
            let task = drive.runtime().spawn("writer", {
                let drive = drive.clone();
                move || Load { requests: 300, ..WRITER }.play(&drive, writer)
            });
            for offset in hot.clone().cycle().take(1000) {
                drive.serve(reader, Request::new(RequestKind::Read, offset, PAGE)).unwrap();
            }
            task.unwrap().join();
            let (owners, pages) =
                (drive.die_owners(), hot.filter_map(|at| drive.locate(reader, at).unwrap()));
            pages.filter(|page| owners[page.block.die as usize] != Some(reader)).count()
        })
    };
    let (greedy, aware) = (left_abroad(0.0), left_abroad(1.0));
    assert!(aware < greedy, "{aware} pages, and {greedy} with greedy victims");
}

#[test]
fn addresses_and_dies_run_out_and_come_back_empty() {
    for allocation in [Allocation::Unified, Allocation::Partitioned] {
        let mut options = options(GcMode::Base, 4);
        options.allocation = allocation;
        with_drive(config(2, 1, 16, 4), options, |drive, first| {
            let bytes = drive.capacity_bytes(first).unwrap();
            assert!(drive.write(first, bytes - 1, &[1, 2]).is_err());
            assert!(drive.trim(first, u64::MAX, 2).is_err());
            drive.write(first, 0, &vec![7; bytes as usize]).unwrap();
            let half = TenantSpec::new().dies(1);
            assert!(matches!(drive.add_tenant(half), Err(DriveError::NoSpace { .. })));
            drive.remove_tenant(first).unwrap();
            assert!(drive.read(first, 0, &mut [0]).is_err());
            for tenant in [(); 2].map(|()| drive.add_tenant(half).unwrap()) {
                let mut all = vec![1; bytes as usize / 2];
                drive.read(tenant, 0, &mut all).unwrap();
                assert!(all.iter().all(|&byte| byte == 0));
                Load { requests: 300, ..WRITER }.play(drive, tenant);
            }
        });
    }
}
