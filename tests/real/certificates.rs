//! Certificates as OpenSSL makes them, shown by curl and nginx and to them.

use tempfile::TempDir;

use crate::harness::*;
use crate::programs::*;

struct Folder(TempDir);

impl Folder {
    fn with_authorities(names: [&str; 2]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        for name in names {
            folder.openssl(format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"));
        }
        folder
    }

    fn openssl(&self, arguments: String) -> String {
        run(program(format!("openssl {arguments}")).current_dir(&self.0), "").ok()
    }

    /// Gives the paths of the certificate and the key.
    fn issue(
        &self,
        name: &str,
        authority: &str,
        (version, key): (u8, &str),
        days: i32,
    ) -> [String; 2] {
        let stem = format!("{name}-{authority}-{version}-{}-{days}", key.len());
        let extension =
            if version == 3 { format!("-addext subjectAltName=DNS:{name}") } else { String::new() };
        self.openssl(format!("req -newkey {key} -nodes -subj /O=Shop/CN={name} {extension} -keyout {stem}.key -out {stem}.csr"));
        self.openssl(format!(
            "x509 -req -in {stem}.csr -copy_extensions copy -CA {authority}.pem -CAkey {authority}.key -days {days} -out {stem}.pem"
        ));
        assert_has(
            self.openssl(format!("x509 -text -in {stem}.pem")),
            format!("Version: {version}"),
        );
        ["pem", "key"].map(|kind| self.path(&format!("{stem}.{kind}")))
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }
}

const KINDS: [(u8, &str); 3] = [
    (1, "rsa:2048"),
    (1, "ec -pkeyopt ec_paramgen_curve:P-256"),
    (3, "ec -pkeyopt ec_paramgen_curve:P-521"),
];

#[test]
fn curl_is_served_with_a_client_certificate_and_not_without() {
    let (folder, [app]) = (Folder::with_authorities(["ca", "other"]), apps());
    let ca = folder.path("ca.pem");
    for kind in KINDS {
        let [cert, key] = folder.issue("localhost", "ca", kind, 1);
        let setup = Setup::of([&app]).listener(format!("tls: {{cert: {cert}, key: {key}}}"));
        let proxy = setup.listener(format!("client_ca: {ca}")).start();
        let showing = |[cert, key]: [String; 2]| format!("--cert {cert} --key {key}");
        for (certificate, is_served) in [
            (showing(folder.issue("ann", "ca", kind, 1)), true),
            (showing(folder.issue("ann", "ca", kind, -1)), false),
            (showing(folder.issue("ann", "other", kind, 1)), false),
            (String::new(), false),
        ] {
            for version in ["--http1.1 --tls-max 1.2", "--http2"] {
                let url = format!("https://localhost:{}/", proxy.address.port());
                let curl = run(
                    &mut program(format!("curl -4sSf {version} --cacert {ca} {certificate} {url}")),
                    "",
                );
                assert_eq!(
                    curl.status == 0,
                    is_served,
                    "{kind:?} {version} {certificate}: {}",
                    curl.err
                );
            }
        }
    }
    assert_eq!(app.seen().len(), 2 * KINDS.len());
    assert!(app.seen().iter().all(|it| it.all("x-forwarded-client-subject") == ["CN=ann,O=Shop"]));
}

#[test]
fn nginx_and_stickler_verify_each_other() {
    let folder = Folder::with_authorities(["ca", "other"]);
    for kind in KINDS {
        let ([cert, key], port) = (folder.issue("app.test", "ca", kind, 1), Port::reserve());
        let verifying =
            format!("ssl_verify_client on; ssl_client_certificate {};", folder.path("ca.pem"));
        let server = format!(
            "listen {port} ssl; ssl_certificate {cert}; ssl_certificate_key {key}; {verifying}"
        );
        let _app = nginx(
            format!("server {{ {server} location / {{ return 200 $ssl_client_s_dn; }} }}"),
            &port,
        );
        let [cert, key] = folder.issue("proxy", "ca", kind, 1);
        for (ca, name, answer) in [
            ("ca.pem", "app.test", "CN=proxy,O=Shop"),
            ("ca.pem", "other.test", "did not verify"),
            ("other.pem", "app.test", "did not verify"),
        ] {
            let tls =
                format!("ca: {}, server_name: {name}, cert: {cert}, key: {key}", folder.path(ca));
            let proxy = Setup::of([&port]).pool(format!("backend_tls: {{{tls}}}")).start();
            assert_has(proxy.visit("u").text(), answer);
        }
    }
}

#[test]
fn a_listed_client_that_is_no_authority_cannot_sign_for_others() {
    let (folder, [app]) = (Folder::with_authorities(["ca", "other"]), apps());
    let no_authority = "-addext basicConstraints=critical,CA:FALSE";
    folder.openssl(format!("req -x509 -newkey rsa:2048 -nodes -subj /CN=ann {no_authority} -keyout ann.key -out ann.pem"));
    let ([cert, key], own) = (
        folder.issue("localhost", "ca", KINDS[2], 1),
        ["ann.pem", "ann.key"].map(|it| folder.path(it)),
    );
    let setup = Setup::of([&app]).listener(format!("tls: {{cert: {cert}, key: {key}}}"));
    let proxy = setup.listener(format!("client_ca: {}", own[0])).start();
    let forged = KINDS.map(|kind| folder.issue("admin", "ann", kind, 1));
    let is_served = |[cert, key]: &[String; 2]| {
        let curl = format!("curl -4sSfk --cert {cert} --key {key} https://{}/", proxy.address);
        run(&mut program(curl), "").status == 0
    };
    assert!(is_served(&own) && !forged.iter().any(is_served));
}
