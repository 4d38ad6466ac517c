//! Halves of a mirror that each start without the other.

use stripewise::array::State;
use stripewise::base::{BLOCK64, MIB};
use stripewise::raid::Level;

use crate::rig::*;

fn mirror() -> Rig {
    Rig::new(geometry(Level::Raid1, 2, 16))
}

#[test]
fn a_half_that_wrote_nothing_gives_way_however_often_it_started() {
    for (writer, crashes) in
        [None, Some(0), Some(1)].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        for adds in [false, true] {
            let rig = mirror();
            let mut data = rig.fill(MIB);
            for half in [0, 1, 1, 1] {
                if writer == Some(half) {
                    data = noise(2, MIB);
                    rig.serve(&[1 - half], async |it| {
                        it.write(0, data.clone(), false).await.unwrap()
                    });
                } else if crashes {
                    boot(async { drop(rig.open_with(&[1 - half], small_cache()).await) });
                    rig.power.lose_caches();
                } else {
                    rig.serve(&[1 - half], async |_| ());
                }
            }
            let late = 1 - writer.unwrap_or(0);
            rig.serve(&[late][..usize::from(adds)], async |volume| {
                if adds {
                    volume.array().add(rig.disk(late).open(), false).await.unwrap();
                }
                finish_jobs(volume).await;
                assert_eq!(volume.status().array.state, State::Healthy);
                assert_eq!(scrub(volume).await, (0, 0, 0));
            });
            assert!(rig.contents(&[0], MIB) == data && rig.contents(&[1], MIB) == data);
        }
    }
}

#[test]
fn an_acknowledged_write_on_each_half_is_never_dropped_unasked() {
    for length in [BLOCK64, MIB] {
        at_every_cut(|operations| {
            let (rig, mut acknowledged) = (Rig::seeded(operations, mirror().geometry), false);
            rig.fill(MIB);
            rig.serve(&[1], async |it| it.write(0, noise(1, length), false).await.unwrap());
            let cut = rig.until_cut(async {
                let volume = rig.open_with(&[0], small_cache()).await;
                rig.power.cut_after(operations);
                volume.write(4 * MIB, noise(2, length), false).await.unwrap();
                acknowledged = true;
            });
            if acknowledged {
                // A later start that writes nothing does not make up for it.
                rig.serve(&[0], async |_| ());
            }
            match boot(rig.try_open(&[], Default::default(), small_cache())) {
                Ok(_) => {
                    assert!(!acknowledged && rig.contents(&[], length) == noise(1, length));
                    rig.serve(&[], async |volume| {
                        finish_jobs(volume).await;
                        assert_eq!(scrub(volume).await, (0, 0, 0));
                    });
                }
                Err(error) => assert!(error.to_string().contains("diverged"), "{error}"),
            }
            cut
        });
    }
}
