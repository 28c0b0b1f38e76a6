//! All that is known of a pack without its objects. Index files hold these.

use super::group::MAX_GROUP_BYTES;
use super::table::{PackClass, PackHistory, PackName};
use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Id, malformed};
use crate::remote::crypto::key::KeyId;
use crate::remote::device::DeviceName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PackInfo {
    pub name: PackName,
    /// In whose directory it lies.
    pub device: DeviceName,
    /// In bytes.
    pub size: u64,
    pub key_id: KeyId,
    pub class: PackClass,
    /// Its table could not be read, so this was made from the groups that could.
    pub is_salvaged: bool,
    pub history: PackHistory,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GroupRecord {
    pub offset: u64,
    /// Sealed, in bytes.
    pub len: u32,
    /// Each id with its index in the group, in the order of those.
    pub members: Vec<(Id, u16)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PackRecord {
    pub info: PackInfo,
    /// In the order of their offsets.
    pub groups: Vec<GroupRecord>,
}

impl PackRecord {
    pub fn object_count(&self) -> usize {
        self.groups.iter().map(|group| group.members.len()).sum()
    }
}

impl Encode for PackInfo {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name).put(&self.device).uint(self.size);
        out.raw(&self.key_id).byte(self.class as u8).byte(self.is_salvaged.into());
        out.put(&self.history);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self {
            name: input.get()?,
            device: input.get()?,
            size: input.uint()?,
            key_id: input.array()?,
            class: PackClass::from_letter(input.byte()?).ok_or_else(|| malformed("a class"))?,
            is_salvaged: input.bounded::<u8>(1)? == 1,
            history: input.get()?,
        })
    }
}

impl Encode for GroupRecord {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.offset).put(&self.len).uint(self.members.len() as u64);
        for (id, index) in &self.members {
            out.put(id).uint((*index).into());
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let offset = input.bounded(i64::MAX as u64)?;
        let len = input.bounded(MAX_GROUP_BYTES as u64)?;
        let mut members = Vec::new();
        for _ in 0..input.bounded::<u32>(1 << 16)? {
            members.push((input.get()?, input.bounded(u16::MAX.into())?));
        }
        Ok(Self { offset, len, members })
    }
}

impl Encode for PackRecord {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.info).put(&self.groups);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { info: input.get()?, groups: input.get()? })
    }
}
