//! The model test: `work/` must behave as a plain directory does, through snapshots, remounts and
//! kills, and each revision must stay what that directory was.

mod directory;
mod generator;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use nix::mount::{MsFlags, mount};

use self::directory::Directory;
use self::generator::{Edit, Ending, Generator, Known, Step};
use crate::sandbox::{Sandbox, count};
use crate::support::mounting::Mounting;
use crate::support::picture::Picture;

const STEPS: usize = 400;

struct Harness {
    work: Directory,
    model: Directory,
    revisions: BTreeMap<u32, Picture>,
    /// Comparing loads every node, so some steps after a restart go without it.
    blind_steps: usize,
    mounting: Mounting,
    sandbox: Sandbox,
}

#[test]
fn work_and_revisions_match_a_plain_directory() {
    run_seeds(Mounting::Usual);
}

#[test]
fn work_and_revisions_match_a_plain_directory_on_a_fast_mount() {
    run_seeds(Mounting::Fast);
}

fn run_seeds(mounting: Mounting) {
    for seed in 0..count("SEEDS", 3) {
        let mut generator = Generator(fastrand::Rng::with_seed(seed));
        let mut harness = Harness::new(mounting);
        let mut steps = Vec::new();
        if let Err(difference) = harness.run(&mut generator, &mut steps) {
            let steps: String = steps.iter().map(|step| format!("{step:?}\n")).collect();
            panic!("{steps}seed {seed}: {difference}");
        }
    }
}

impl Harness {
    fn new(mounting: Mounting) -> Self {
        let sandbox = Sandbox::new();
        mounting.mount(&sandbox, "");
        sandbox.sh("mkdir -m 755 model");
        let [work, model] = ["mnt/work", "model"].map(|path| Directory::new(sandbox.path(path)));
        Self { work, model, revisions: BTreeMap::new(), blind_steps: 0, mounting, sandbox }
    }

    /// Leaves in `steps` all that it took, up to the first difference.
    fn run(&mut self, generator: &mut Generator, steps: &mut Vec<Step>) -> Result<(), String> {
        for _ in 0..STEPS {
            steps.push(generator.step(&self.known()));
            self.take(steps.last().unwrap())?;
        }
        self.finish()
    }

    fn known(&self) -> Known {
        let mut known = Known::default();
        for (path, facts) in picture(&self.model).0.into_iter().skip(1) {
            match facts.mode & libc::S_IFMT {
                libc::S_IFDIR => known.dirs.push(path),
                libc::S_IFREG if !path.ends_with(".revfsignore") => known.files.push(path),
                _ => {}
            }
        }
        known
    }

    fn take(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Edit(edit) => self.edit(edit)?,
            Step::Snapshot => {
                self.sandbox.sh("revfs snapshot");
                self.record_revision();
            }
            Step::Forget => {
                let point = self.sandbox.path(self.mounting.point());
                let none = None::<&str>;
                mount(none, &point, none, MsFlags::MS_REMOUNT, none).unwrap();
            }
            Step::Restart(ending) => self.restart(*ending),
        }
        self.blind_steps = self.blind_steps.saturating_sub(1);
        if self.blind_steps == 0 { self.compare() } else { Ok(()) }
    }

    fn edit(&mut self, edit: &Edit) -> Result<(), String> {
        let [found, expected] = [&mut self.work, &mut self.model]
            .map(|directory| directory.apply(edit).map_err(|error| error.to_string()));
        if found == expected { Ok(()) } else { Err(format!("{found:?} and not {expected:?}")) }
    }

    fn restart(&mut self, ending: Ending) {
        self.work.held = [None, None];
        self.model.held = [None, None];
        match ending {
            Ending::Unmount => self.mounting.unmount(&self.sandbox, "revfs unmount"),
            Ending::UnmountWithNoSnapshot => {
                self.mounting.unmount(&self.sandbox, "revfs unmount --no-snapshot")
            }
            Ending::Umount => self.mounting.unmount(&self.sandbox, "umount"),
            Ending::Kill => self.sandbox.daemon().kill_with_keeper(),
        }
        self.mounting.mount(&self.sandbox, "");
        if matches!(ending, Ending::Unmount | Ending::Umount) {
            self.record_revision();
        }
        self.blind_steps = 8;
    }

    fn history(&self) -> PathBuf {
        self.sandbox.path(self.mounting.history())
    }

    fn record_revision(&mut self) {
        let Ok(latest) = self.history().join("latest").read_link() else { return };
        let number = latest.file_name().unwrap().to_str().unwrap().parse().unwrap();
        let has_rules = self.model.root.join(".revfsignore").exists();
        let is_ignored = |name: &OsString| has_rules && name == "d.tmp";
        self.revisions.insert(number, Picture::take(&self.model.root, is_ignored).unwrap());
    }

    fn compare(&self) -> Result<(), String> {
        if self.work.held_contents() != self.model.held_contents() {
            return Err("a file that is held open differs".into());
        }
        same(picture(&self.work), picture(&self.model))
    }

    fn finish(&mut self) -> Result<(), String> {
        let before = picture(&self.work);
        self.restart(Ending::Unmount);
        picture(&self.work).difference(&before).map_or(Ok(()), Err)?;
        self.compare()?;
        assert!(self.revisions.len() > 5, "too few revisions to prove anything");
        assert!(self.revisions.keys().copied().eq(1..=self.revisions.len() as u32));
        for (number, expected) in &self.revisions {
            let found = Picture::take(&self.history().join(format!("revs/{number}")), |_| false);
            same(found.unwrap(), expected.clone())
                .map_err(|why| format!("revs/{number}: {why}"))?;
        }
        Ok(())
    }
}

fn picture(directory: &Directory) -> Picture {
    Picture::take(&directory.root, |_| false).unwrap()
}

fn same(found: Picture, expected: Picture) -> Result<(), String> {
    found.without_times().difference(&expected.without_times()).map_or(Ok(()), Err)
}
