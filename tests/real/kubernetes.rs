//! The shipped manifests, on a real API server with its controllers.

use serde_json::json;

use crate::harness::*;
use crate::programs::*;

#[test]
fn a_rolling_update_breaks_no_session_though_a_replica_and_the_api_server_restart() {
    let mut roll = script("rolling_update.py", env!("CARGO_BIN_EXE_stickler"));
    let output = run(roll.env("PYTHONPATH", in_repository("benches")), "");
    let logs = output.err.clone();
    let mut result = output.json();
    println!("{result}");
    assert!(result["sessions"].take().as_u64().unwrap() > 50);
    let expected =
        json!({ "sessions": null, "broken": [], "pre_stops": [0, 0, 0, 0, 0], "kubelet": [] });
    assert_eq!(result, expected, "{logs}");
}
