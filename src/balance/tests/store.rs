//! What selection asks and tells the store, and what it spares it.

use super::key::issued::Issued;
use super::*;

fn claims(fixture: &Fixture, key: &Found<'_>, inbox: &mut Inbox) -> Vec<Claim> {
    fixture.pool.claims(&mut fixture.pool.request(key), fixture.now).into_iter().flatten().count();
    std::iter::from_fn(|| inbox.claims.try_recv().ok()).collect()
}

#[test]
fn only_a_new_key_is_claimed_and_only_a_change_is_told() {
    let (mut fixture, key) = (Fixture::new("a b", &with_secret("")), key_with_order("a b"));
    let (mut inbox, digest) =
        (fixture.connect_store(), fixture.pool.bindings.table.digest(key.as_bytes()));
    let [claim] = &claims(&fixture, &found(&key), &mut inbox)[..] else { panic!("not one claim") };
    assert!(claim.digest == digest && claim.proposal.is_first);
    assert_eq!(fixture.pool.request(&found(&key)).digest(), Some(digest));
    assert_eq!(fixture.select(&key).digest(), Some(digest));
    assert_eq!(changes(&mut inbox), [digest].into());

    fixture.pass(5);
    assert!(claims(&fixture, &found(&key), &mut inbox).is_empty());
    fixture.visit(&key);
    assert!(changes(&mut inbox).is_empty());

    fixture.set_status("a", Status::Down);
    fixture.visit(&key);
    assert_eq!(changes(&mut inbox), [digest].into());
}

#[test]
fn a_pinned_cookie_stays_out_of_the_store_and_any_other_is_hashed() {
    for pin in [true, false] {
        let settings = format!("key: {{issued_cookie: {{name: lb, pin: {pin}}}}}, ");
        let fixture = Fixture::new("a b", &(settings + &with_secret("")));
        let mut inbox = fixture.connect_store();
        let settings = fixture.pool.settings.issued_cookies().next().unwrap();
        let cookie =
            |is_new| Found::Issued(Issued { settings, id: b"id".into(), tag: None, is_new });

        assert_eq!(claims(&fixture, &cookie(true), &mut inbox).is_empty(), pin);
        fixture.try_select(&cookie(true));
        assert_eq!(fixture.binding("id").kind, if pin { Kind::Pinned } else { Kind::Hashed });
        assert_eq!(changes(&mut inbox).is_empty(), pin);

        // A cookie with no tag was issued without `pin`, and other replicas look it up.
        fixture.try_select(&cookie(false));
        assert_eq!(fixture.binding("id").kind, Kind::Hashed);
    }
}

#[test]
fn the_first_tunnel_of_a_key_with_a_deadline_is_told_at_once() {
    let (mut fixture, key) = (Fixture::new("a", &with_secret("")), key_with_order("b a"));
    let mut inbox = fixture.connect_store();
    let mut is_told = |fixture: &Fixture, kind, stays_open: bool| {
        let selection = fixture.select(&key);
        changes(&mut inbox);
        let hold = selection.hold(kind, fixture.now).unwrap();
        if !stays_open {
            fixture.pool.bindings.table.release(&hold, fixture.now);
        }
        !changes(&mut inbox).is_empty()
    };
    assert!(!is_told(&fixture, HoldKind::Tunnel, false));
    fixture.reload("a b", &with_secret(""));
    assert!(!is_told(&fixture, HoldKind::Request, false));
    assert!(is_told(&fixture, HoldKind::Tunnel, true));
    assert!(!is_told(&fixture, HoldKind::Tunnel, false));
}
