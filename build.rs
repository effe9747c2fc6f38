//! cargo-pgrx reads the SQL script from a section of the library that the linker
//! might discard. It would pass this flag to every crate, which then compiles
//! again for tests and lints; scripts/toolchain.sh turns that off.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,--no-gc-sections");
    }
}
