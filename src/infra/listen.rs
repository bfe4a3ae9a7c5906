//! Parses and binds listen addresses.

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::{fmt, io, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Address {
    /// A port alone, such as `:8443`. It means IPv4 and IPv6, or IPv4 where the host has no IPv6.
    Everywhere(u16),
    Exactly(SocketAddr),
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix(':') {
            Some(port) => port.parse().ok().map(Self::Everywhere),
            None => text.parse().ok().map(Self::Exactly),
        }
        .ok_or("must read like :8443, 127.0.0.1:8443 or [::1]:8443")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Everywhere(port) => write!(f, ":{port}"),
            Self::Exactly(address) => address.fmt(f),
        }
    }
}

impl Address {
    /// Binds the address. `flag` is the command-line flag that gave it, for the error message.
    pub fn bind_for(self, flag: &str) -> anyhow::Result<TcpListener> {
        self.bind()
            .with_context(|| format!("cannot listen on {self}; free it, or change {flag}"))
    }

    fn bind(self) -> io::Result<TcpListener> {
        let listener = match self {
            Self::Exactly(address) => TcpListener::bind(address)?,
            Self::Everywhere(port) => match on_both_families(port) {
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                    TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))?
                }
                listener => listener?,
            },
        };
        listener.set_nonblocking(true)?;
        Ok(listener)
    }
}

fn on_both_families(port: u16) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::IPV6, Type::STREAM, None)?;
    // This is set explicitly, because the default depends on the host.
    socket.set_only_v6(false)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}
