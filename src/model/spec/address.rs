//! Which addresses a token may be sent to.

use std::net::IpAddr;
use url::{Host, Url};

/// True for a link-local address, where clouds keep their metadata services, and for the IPv6 address of AWS's service.
pub fn is_link_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and the old IPv4-compatible form both end in an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, _] | [0, 0, 0, 0, 0, 0, high, _] => high == 0xa9fe,
            [0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254] => true,
            _ => v6.is_unicast_link_local(),
        },
    }
}

fn address_of(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

pub fn is_loopback(url: &Url) -> bool {
    url.host_str() == Some("localhost")
        || address_of(url).is_some_and(|address| address.to_canonical().is_loopback())
}

/// True if `entry` allows the URL's host. An entry is a host, a host with a port, or `*.` and a domain.
fn is_listed(url: &Url, entry: &str) -> bool {
    let host = url.host_str().unwrap_or_default();
    let entry = entry.to_ascii_lowercase();
    let port = format!(":{}", url.port_or_known_default().unwrap_or_default());
    let name = entry.strip_suffix(&port).unwrap_or(&entry);
    name == host || (name.starts_with("*.") && host.ends_with(&name[1..]))
}

/// Why a URL is refused. No message repeats the URL, which may hold a password.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UrlError {
    #[error("must be a URL such as https://gitlab.example.com")]
    NotAUrl,
    #[error("must hold no credentials")]
    Credentials,
    #[error("must hold no query or fragment")]
    Query,
    #[error("{0} is a link-local address, which is never allowed")]
    LinkLocal(String),
    #[error("plain http would send the token to {0} unencrypted")]
    PlainHttp(String),
    #[error("{host} is outside --allowed-gitlab-hosts ({allowed})")]
    NotListed { host: String, allowed: String },
}

pub fn gitlab_url(
    text: &str,
    allow_http: bool,
    allowed_hosts: &[String],
) -> Result<Url, Vec<UrlError>> {
    let mut url = match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err(vec![UrlError::NotAUrl]),
    };
    // The suffix /api/v4 is dropped, because GitLab's own examples and CI_API_V4_URL end with it.
    if let Some(root) = url
        .path()
        .trim_end_matches('/')
        .strip_suffix("/api/v4")
        .map(String::from)
    {
        url.set_path(&root);
    }
    let host = crate::text::quoted(url.host_str().unwrap_or_default());
    let mut errors = Vec::new();
    if !url.username().is_empty() || url.password().is_some() {
        errors.push(UrlError::Credentials);
    }
    if url.query().is_some() || url.fragment().is_some() {
        errors.push(UrlError::Query);
    }
    if address_of(&url).is_some_and(is_link_local) {
        errors.push(UrlError::LinkLocal(host.clone()));
    }
    if url.scheme() == "http" && !allow_http && !is_loopback(&url) {
        errors.push(UrlError::PlainHttp(host.clone()));
    }
    if !allowed_hosts.is_empty() && !allowed_hosts.iter().any(|entry| is_listed(&url, entry)) {
        errors.push(UrlError::NotListed {
            host,
            allowed: allowed_hosts.join(", "),
        });
    }
    if errors.is_empty() {
        Ok(url)
    } else {
        Err(errors)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_urls_pass() {
        for url in [
            "https://gitlab.example.com/",
            "https://example.com:8443/gitlab",
            "http://127.0.0.1:1",
            "http://[::1]",
        ] {
            assert!(gitlab_url(url, false, &[]).is_ok(), "{url}");
        }
        assert!(gitlab_url("http://gitlab.example.com", true, &[]).is_ok());
    }

    #[test]
    fn bad_urls_name_their_fault_and_never_a_password() {
        for (url, fault) in [
            ("gitlab.example.com", "must be a URL"),
            ("ftp://gitlab.example.com", "must be a URL"),
            ("http://gitlab.example.com", "unencrypted"),
            ("https://me:hunter2@gitlab.example.com", "credentials"),
            ("https://gitlab.example.com?private_token=hunter2", "query"),
            ("https://169.254.0.1", "link-local"),
            ("https://0xa9fe0001", "link-local"),
            ("https://[fe80::1]", "link-local"),
            ("https://[::ffff:169.254.0.1]", "link-local"),
            ("https://[64:ff9b::a9fe:1]", "link-local"),
        ] {
            let error = crate::text::some_of(gitlab_url(url, false, &[]).unwrap_err(), 9);
            assert!(
                error.contains(fault) && !error.contains("hunter2"),
                "{url}: {error}"
            );
        }
    }

    #[test]
    fn the_host_list_matches_whole_names() {
        let hosts = ["GitLab.example.com", "*.corp.example", "b.example:8443"].map(String::from);
        for (host, allowed) in [
            ("gitlab.example.com:444", true),
            ("git.corp.example", true),
            ("b.example:8443", true),
            ("b.example", false),
            ("xcorp.example", false),
            ("gitlab.example.com.other.example", false),
        ] {
            assert_eq!(
                gitlab_url(&format!("https://{host}"), false, &hosts).is_ok(),
                allowed,
                "{host}"
            );
        }
    }
}
