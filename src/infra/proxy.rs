//! Chooses the proxy for a URL by the rules of Go programs, so that the variables that suit kubectl suit us.
//! The rules of our HTTP client and of kube differ from those, and from each other.

use crate::model::spec::address::is_loopback;
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use url::{Host, Url};

/// The message leaves the value out, because it may hold a password.
#[derive(Debug, thiserror::Error)]
#[error("{0} must read like http://proxy.example.com:3128")]
pub struct BadProxy(&'static str);

pub fn from_environment(target: &Url) -> Result<Option<Url>, BadProxy> {
    choose(target, |name| std::env::var(name).ok())
}

/// Returns the proxy's host and port, without its credentials.
pub fn address(proxy: &Url) -> &str {
    &proxy[url::Position::BeforeHost..url::Position::AfterPort]
}

fn choose(
    target: &Url,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Option<Url>, BadProxy> {
    let in_either_case = |name: &str| {
        let values = [variable(name), variable(&name.to_ascii_lowercase())];
        values.into_iter().flatten().find(|value| !value.is_empty())
    };
    let name = if target.scheme() == "https" {
        "HTTPS_PROXY"
    } else {
        "HTTP_PROXY"
    };
    let exceptions = in_either_case("NO_PROXY")
        .unwrap_or_default()
        .to_ascii_lowercase();
    let is_direct = is_loopback(target)
        || exceptions
            .split(',')
            .any(|entry| exempts(entry.trim(), target));
    let Some(proxy) = in_either_case(name).filter(|_| !is_direct) else {
        return Ok(None);
    };
    let scheme = if proxy.contains("://") { "" } else { "http://" };
    Url::parse(&format!("{scheme}{proxy}"))
        .map(Some)
        .map_err(|_| BadProxy(name))
}

/// Returns whether one entry of `NO_PROXY` matches.
fn exempts(entry: &str, target: &Url) -> bool {
    let port = target.port_or_known_default().unwrap_or_default();
    let address: IpAddr = match target.host() {
        _ if entry == "*" => return true,
        Some(Host::Ipv4(address)) => address.into(),
        Some(Host::Ipv6(address)) => address.into(),
        Some(Host::Domain(host)) => {
            let name = entry.strip_suffix(&format!(":{port}")).unwrap_or(entry);
            return match name.strip_prefix("*.").or(name.strip_prefix('.')) {
                Some(domain) => host.ends_with(&format!(".{domain}")),
                None => !name.is_empty() && format!(".{host}").ends_with(&format!(".{name}")),
            };
        }
        None => return false,
    };
    entry.parse() == Ok(address)
        || entry.parse() == Ok(SocketAddr::new(address, port))
        || entry
            .parse()
            .is_ok_and(|network: IpNet| network.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy_for(target: &str, variables: &[(&str, &str)]) -> Option<String> {
        let variable =
            |name: &str| Some(variables.iter().find(|(known, _)| *known == name)?.1.into());
        let proxy = choose(&target.parse().unwrap(), variable).unwrap();
        proxy.map(|proxy| address(&proxy).into())
    }

    #[test]
    fn no_proxy_means_what_it_means_to_go() {
        for (host, exceptions, is_direct) in [
            ("gitlab.corp.example", "*.corp.example", true),
            ("gitlab.corp.example", ".corp.example", true),
            (
                "gitlab.corp.example",
                ", other.example , CORP.example,",
                true,
            ),
            ("gitlab.corp.example", "gitlab.corp.example:443", true),
            ("gitlab.corp.example:8443", "*.corp.example:8443", true),
            ("gitlab.corp.example", "other.example,*", true),
            ("gitlab.corp.example", "gitlab.corp.example:8443", false),
            ("gitlab.corp.example", "orp.example,,", false),
            ("corp.example", ".corp.example,*.corp.example", false),
            ("192.0.2.7:6443", "192.0.2.0/24", true),
            ("192.0.2.7:6443", "192.0.2.7:6443", true),
            ("192.0.2.7", "192.0.2.7:6443,2.7,198.51.100.0/24", false),
            ("[2001:db8::1]", "2001:db8::1", true),
            ("[2001:db8::1]", "[2001:db8::1]:443", true),
            ("localhost:6443", "", true),
            ("127.0.0.1:6443", "", true),
        ] {
            let variables = [
                ("HTTPS_PROXY", "proxy.example:3128"),
                ("no_proxy", exceptions),
            ];
            let proxy = proxy_for(&format!("https://{host}"), &variables);
            assert_eq!(proxy.is_none(), is_direct, "{host} {exceptions}");
        }
    }

    #[test]
    fn each_scheme_has_its_own_variable_and_no_message_has_its_password() {
        let variables = [
            ("HTTPS_PROXY", ""),
            ("https_proxy", "http://me:private@a.example:3128"),
            ("ALL_PROXY", "b.example"),
        ];
        assert_eq!(
            proxy_for("https://gitlab.example.com", &variables).unwrap(),
            "a.example:3128"
        );
        assert_eq!(proxy_for("http://gitlab.example.com", &variables), None);
        let bad = |name: &str| (name == "HTTP_PROXY").then(|| "me:private@a b".into());
        let error = choose(&"http://gitlab.example.com".parse().unwrap(), bad).unwrap_err();
        assert!(error.to_string().starts_with("HTTP_PROXY must"));
    }
}
