// SPDX-License-Identifier: GPL-2.0

//! Runs the cases in the files that it is given, and says what they are.

use udfrs_fuzz::{exercise, seed::RECIPES, Case};

fn main() -> std::io::Result<()> {
    for path in std::env::args_os().skip(1) {
        let case = Case::decode(&std::fs::read(&path)?);
        println!("{path:?}: {:?}", RECIPES[case.recipe]);
        println!("  switches {:#b}, script {}", case.switches, case.script);
        for fault in &case.faults {
            println!("  {fault:?} of {:?}", case.seed().place(fault.place));
        }
        println!("  {:?}", exercise::run(&case));
    }
    Ok(())
}
