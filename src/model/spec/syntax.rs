//! Kubernetes' rules for names. Each error says what is allowed.

fn is_word(text: &str, edge: fn(&u8) -> bool, inner: &[u8]) -> bool {
    let bytes = text.as_bytes();
    bytes.first().is_some_and(edge)
        && bytes.last().is_some_and(edge)
        && bytes.iter().all(|c| edge(c) || inner.contains(c))
}

fn is_dns_word(text: &str) -> bool {
    is_word(text, |c| c.is_ascii_lowercase() || c.is_ascii_digit(), b"-")
}

fn is_label_word(text: &str) -> bool {
    text.len() <= 63 && is_word(text, u8::is_ascii_alphanumeric, b"-_.")
}

pub fn require(holds: bool, allowed: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(allowed.into()) }
}

pub fn object_name(text: &str) -> Result<(), String> {
    require(
        text.len() <= 253 && text.split('.').all(is_dns_word),
        "must be at most 253 lower-case letters, digits, '-' or '.', and start and end with a letter or digit",
    )
}

/// Checks the name of a namespace or a container.
pub fn short_name(text: &str) -> Result<(), String> {
    require(
        text.len() <= 63 && is_dns_word(text),
        "must be at most 63 lower-case letters, digits or '-', and start and end with a letter or digit",
    )
}

pub fn secret_key(text: &str) -> Result<(), String> {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b"-_.".contains(&c);
    require(
        (1..=253).contains(&text.len()) && text.bytes().all(allowed),
        "must be 1 to 253 letters, digits, '-', '_' or '.'",
    )
}

/// Checks a mount path, and returns it with no doubled or trailing slash.
pub fn mount_path(text: &str) -> Result<Box<str>, String> {
    let parts: Vec<_> = text.split('/').filter(|part| !part.is_empty()).collect();
    require(
        text.starts_with('/') && !parts.is_empty(),
        "must be an absolute path other than /, such as /etc/flags",
    )?;
    let is_odd = |part: &&str| {
        [".", ".."].contains(part)
            || part.contains(|c: char| !c.is_ascii_alphanumeric() && !"._-@+".contains(c))
    };
    require(
        text.len() <= 1024 && !parts.iter().any(is_odd),
        "must be at most 1024 letters, digits and ._-@+/, with no . or .. part",
    )?;
    require(
        !matches!(parts[..], ["proc" | "sys", ..] | ["dev"]),
        "must not be /dev, or lie in /proc or /sys, or no container would start",
    )?;
    Ok(format!("/{}", parts.join("/")).into())
}

pub fn flag_pattern(text: &str) -> Result<(), String> {
    let is_allowed = |c: u8| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'*');
    require(
        (1..=100).contains(&text.len()) && text.bytes().all(is_allowed) && !text.contains("--"),
        "must be a flag's name in GitLab without its -- postfix, with * for any run of characters, such as checkout_*",
    )
}

pub fn label_key(text: &str) -> Result<(), String> {
    let valid = match text.split_once('/') {
        Some((prefix, name)) => object_name(prefix).is_ok() && is_label_word(name),
        None => is_label_word(text),
    };
    require(
        valid,
        "must be a label key: an optional DNS prefix and '/', then at most 63 letters, digits, '-', '_' or '.'",
    )
}

pub fn label_value(text: &str) -> Result<(), String> {
    require(
        text.is_empty() || is_label_word(text),
        "must be a label value: at most 63 letters, digits, '-', '_' or '.', that start and end with a letter or digit",
    )
}

/// Checks the name of a GitLab environment.
pub fn environment(text: &str) -> Result<(), String> {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b" _-/.${}".contains(&c);
    require(
        (1..=255).contains(&text.len())
            && text.bytes().all(allowed)
            && text.trim_matches([' ', '/']) == text,
        "must be one GitLab environment: up to 255 letters, digits, spaces or _-/.${}, with no space or '/' at either end",
    )
}
