//! Which backends a request gets beyond its first, and which one it gets with no key.

use super::*;

#[test]
fn the_last_of_several_retries_goes_to_a_draining_backend() {
    let tries = |retries: usize| {
        let fixture = Fixture::new("a b c d-", &format!("retries: {retries}"));
        let mut selection = fixture.select(&key_with_order("a b c"));
        let mut names = selection.backend().name().to_owned();
        while selection.retry(fixture.now) {
            names += selection.backend().name();
        }
        names
    };
    assert_eq!([0, 1, 2, 3].map(tries), ["a", "ab", "abd", "abcd"]);
}

#[test]
fn copies_go_to_backends_that_are_up_and_then_to_the_others_in_order() {
    let (mut fixture, key) = (Fixture::new("a b c", ""), key_with_order("a b c"));
    let holders = |fixture: &Fixture| -> String {
        fixture.select(&key).copy_holders(2).iter().map(|backend| backend.name()).collect()
    };
    assert_eq!(holders(&fixture), "ab");
    fixture.set_status("a", Status::Down);
    assert_eq!(holders(&fixture), "bc");
    fixture.set_status("b", Status::Down);
    assert_eq!(holders(&fixture), "ca");
}

#[test]
fn requests_with_no_key_take_turns() {
    let fixture = Fixture::new("a b c", "");
    let select = || fixture.pool.select(Request::Keyless(None), WorkerId(0), fixture.now);
    let mut names = [(); 6].map(|()| select().unwrap().backend().name());
    names.sort_unstable();
    assert_eq!(names.concat(), "aabbcc");
}
