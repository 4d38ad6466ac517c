use super::raw::*;
use super::rig::{Rig, SIZE, run};

const UNSUPPORTED: u32 = ERROR | 1;
const INVALID: u32 = ERROR | 3;

#[test]
fn info_describes_the_export_and_haggling_goes_on() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::greeted(&rig, 3).await;
        assert_eq!(raw.ask(3, &[]).await, [(2, counted(b"disk")), (ACK, vec![])]);
        let flags = 0b1101_0110_1101u16;
        let expected = [
            (3, [&[0, 0][..], &SIZE.to_be_bytes(), &flags.to_be_bytes()].concat()),
            (3, vec![0, 3, 0, 0, 0, 1, 0, 0, 0x10, 0, 2, 0, 0, 0]),
            (3, b"\0\x01disk".into()),
            (3, b"\0\x02in RAM".into()),
            (ACK, vec![]),
        ];
        assert_eq!(raw.ask(6, &named("", &[1, 2, 77])).await, expected);
        assert_eq!(raw.verdict(2, &[]).await, ACK);
        assert!(raw.is_closed().await);
        rig.expect_idle().await;
        assert!(rig.errors.borrow().is_empty());
    });
}

#[test]
fn export_name_pads_its_answer_unless_asked_not_to() {
    run(async {
        let rig = Rig::new();
        for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
            let mut raw = Raw::greeted(&rig, flags).await;
            raw.send(&option(1, b"disk")).await;
            assert_eq!(raw.bytes(10).await[..8], SIZE.to_be_bytes());
            assert_eq!(raw.bytes(padding).await, vec![0; padding]);
            assert_eq!(raw.read(5, 3).await, [0; 3]);
        }
        let mut raw = Raw::greeted(&rig, 3).await;
        raw.send(&option(1, b"other")).await;
        assert!(raw.is_closed().await);
    });
}

#[test]
fn a_bad_option_gets_a_reason_and_the_client_may_go_on() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::greeted(&rig, 3).await;
        for (number, data, expected) in [
            (11, vec![], UNSUPPORTED),
            (9999, vec![7; 5000], UNSUPPORTED),
            (3, vec![0], INVALID),
            (8, vec![0], INVALID),
            (PATIENCE, vec![], INVALID),
            (PATIENCE, vec![0; 7], INVALID),
            (PATIENCE, vec![0; 9], INVALID),
            (5, vec![], ERROR | 2),
            (7, vec![], INVALID),
            (7, vec![0xff; 6], INVALID),
            (7, [named("", &[]), vec![0]].concat(), INVALID),
            (7, named("a\0b", &[]), INVALID),
            (7, named(&"x".repeat(4097), &[]), INVALID),
            (7, named(&"é".repeat(2048), &[]), ERROR | 6),
            (10, contexts(&["base:allocation"]), INVALID),
            (9, [counted(b""), vec![0xff; 4]].concat(), INVALID),
            (7, vec![0; 3 << 20], ERROR | 9),
        ] {
            assert_eq!(raw.verdict(number, &data).await, expected, "option {number}");
        }
        let refusal = raw.ask(7, &named("other", &[])).await;
        assert_eq!(refusal, [(ERROR | 6, b"there is no export named \"other\"".into())]);
        assert_eq!(raw.verdict(7, &named("disk", &[])).await, ACK);
        assert_eq!(raw.read(0, 1).await, [0]);
    });
}

#[test]
fn only_the_allocation_context_is_listed_and_set() {
    run(async {
        let rig = Rig::new();
        let mut raw = Raw::greeted(&rig, 3).await;
        assert_eq!(raw.verdict(8, &[]).await, ACK);
        for (number, queries, found) in [
            (9, &[][..], true),
            (9, &["base:"], true),
            (9, &["qemu:dirty-bitmap:x"], false),
            (10, &["base:"], false),
            (10, &["x:y", "base:allocation"], true),
            (10, &[], false),
        ] {
            let answers = raw.ask(number, &contexts(queries)).await;
            assert_eq!(answers.len(), 1 + usize::from(found), "{number} {queries:?}");
            assert_eq!(answers[0].1.ends_with(b"base:allocation"), found);
        }
        // The last choice was none.
        assert_eq!(raw.verdict(7, &named("", &[])).await, ACK);
        assert_eq!(raw.chunk(&request(STATUS, 0, 0, 512)).await, (0x8001, vec![0, 0, 0, 22, 0, 0]));
    });
}

#[test]
fn garbage_ends_only_its_own_connection() {
    run(async {
        let rig = Rig::new();
        let mut bystander = Raw::simple(&rig).await;
        assert!(Raw::greeted(&rig, u32::from_be_bytes(*b"GET ")).await.is_closed().await);
        for mut raw in [Raw::greeted(&rig, 3).await, Raw::simple(&rig).await] {
            raw.send(&[0x55; 28]).await;
            assert!(raw.is_closed().await);
        }
        assert_eq!(bystander.read(0, 1).await, [0]);
        assert_eq!(rig.errors.borrow().len(), 3);
    });
}

#[test]
fn a_grown_export_shows_to_new_connections_only() {
    run(async {
        let rig = Rig::new();
        let mut old = Raw::simple(&rig).await;
        rig.export.borrow_mut().size += 1;
        assert_eq!(Raw::simple(&rig).await.call(&write(SIZE, b"x")).await, 0);
        assert_eq!(old.call(&write(SIZE, b"x")).await, 28);
    });
}
