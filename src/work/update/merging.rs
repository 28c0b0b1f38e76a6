//! A merge that met conflicts, until it is concluded or abandoned. It is part of the checkpoint.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::{Error, ErrorKind, Result};
use crate::history::{Conflict, History, RevNo, Sides};
use crate::object::{Decoder, Encode, Encoder, Entry, Source};
use crate::work::snapshot::note::CommitNote;

/// While it lasts, the revision `theirs()` and the objects of `merged` must be kept.
pub(crate) struct Merging {
    pub sides: Sides,
    /// For the commit that concludes it, unless that is given another.
    pub message: Bytes,
    /// The root as the merge left it, which tells the user's later edits from the merge's own.
    pub merged: Entry,
    pub conflicts: Vec<Conflict>,
}

impl Merging {
    /// The revision that is being merged in.
    pub fn theirs(&self) -> RevNo {
        let (_, number) = self.sides.theirs();
        number
    }

    /// The conflicts whose markers or copies are still in `root`.
    pub fn unresolved(&self, source: &dyn Source, root: &Entry) -> Result<Vec<&Conflict>> {
        let mut unresolved = Vec::new();
        for conflict in &self.conflicts {
            if conflict.remains_in(source, root, &self.sides)? {
                unresolved.push(conflict);
            }
        }
        Ok(unresolved)
    }

    /// `note` made into that of the merge's commit, if `root` may conclude the merge.
    pub(in crate::work) fn concluding_note(
        &self,
        history: &History,
        note: &CommitNote,
        root: &Entry,
    ) -> Result<CommitNote> {
        if !note.is_deliberate {
            return Err(self.unfinished(ErrorKind::Conflicts));
        }
        self.require_resolved(&*history.store, root)?;
        let message = if note.message.is_empty() { &self.message } else { &note.message };
        Ok(CommitNote {
            message: message.clone(),
            other_parents: vec![history.revision(self.theirs())?.id],
            // A merge that keeps our tree still has to record its second parent.
            allow_empty: true,
            ..note.clone()
        })
    }

    fn require_resolved(&self, source: &dyn Source, root: &Entry) -> Result<()> {
        let unresolved = self.unresolved(source, root)?;
        let [first, rest @ ..] = &unresolved[..] else { return Ok(()) };
        let mut message = format!("the conflict in {} is not resolved", first.path);
        if !rest.is_empty() {
            message += &format!(", and `revfs status` lists {} more", rest.len());
        }
        let hint = match &first.copy {
            Some(copy) => format!("keep what you want of {copy}, and then remove it"),
            None => "edit the file until its <<<<<<< and >>>>>>> lines are gone".to_owned(),
        };
        Err(Error::new(ErrorKind::Conflicts, message).with_hint(hint))
    }

    /// The error, of this kind, for something that cannot be done during a merge.
    pub(in crate::work) fn unfinished(&self, kind: ErrorKind) -> Error {
        let (name, _) = self.sides.theirs();
        Error::new(kind, format!("the merge of {name} is not finished"))
            .with_hint("resolve it and run `revfs merge --continue`, or run `revfs merge --abort`")
    }
}

impl Encode for Arc<Merging> {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.sides).put(&self.message).put(&self.merged).put(&self.conflicts);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self::new(Merging {
            sides: input.get()?,
            message: input.get()?,
            merged: input.get()?,
            conflicts: input.get()?,
        }))
    }
}
