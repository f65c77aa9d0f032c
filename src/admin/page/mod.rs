//! The status page: plain files, embedded in the binary, that load nothing from elsewhere.

pub(super) const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

/// The content type and text of the file at `path`.
pub(super) fn file(path: &str) -> Option<(&'static str, &'static str)> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    Some(match path {
        "/" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/page/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/page/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/page/main.js" => (SCRIPT, include_str!("main.js")),
        "/page/pool.js" => (SCRIPT, include_str!("pool.js")),
        "/page/locate.js" => (SCRIPT, include_str!("locate.js")),
        "/page/ring.js" => (SCRIPT, include_str!("ring.js")),
        "/page/dom.js" => (SCRIPT, include_str!("dom.js")),
        _ => return None,
    })
}
