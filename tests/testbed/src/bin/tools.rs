//! Builds the testbed's programs if need be, and prints their paths.

use testbed::tools;

fn main() {
    for path in [
        tools::control_plane().into(),
        tools::kubectl(),
        tools::helm(),
        tools::probe(),
    ] {
        println!("{}", path.display());
    }
}
