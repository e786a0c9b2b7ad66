//! `roamcast manuals`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap_complete::Shell;

/// Where each shell looks, below a `share` folder.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "roamcast"),
    (Shell::Zsh, "zsh/vendor-completions", "_roamcast"),
    (Shell::Fish, "fish/vendor_completions.d", "roamcast.fish"),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// A folder such as /usr/local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub fn run(Arguments { share }: &Arguments, command: &clap::Command) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let pages = share.join("man/man1");
        fs::create_dir_all(&pages)?;
        clap_mangen::generate_to(command.clone(), pages)?;
        for (shell, dir, name) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command.clone(), command.get_name(), &mut script);
            fs::create_dir_all(share.join(dir))?;
            fs::write(share.join(dir).join(name), script)?;
        }
        Ok(())
    };
    write().with_context(|| format!("cannot write to {}", share.display()))
}
