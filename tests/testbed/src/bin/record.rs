//! `record BINARY` prints what that release of glff stores in a cluster, for `tests/releases`.

fn main() {
    let binary = std::env::args()
        .nth(1)
        .expect("name the binary of a release");
    println!(
        "{:#}",
        testbed::release::record(&std::path::absolute(binary).unwrap())
    );
}
