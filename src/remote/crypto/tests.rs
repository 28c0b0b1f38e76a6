//! What is sealed opens only unchanged, in its place and with its key.

use super::key::Key;
use super::key_file::KeyFile;
use super::password::{Password, require_password_if};
use crate::object::{Encode, Encoder};
use crate::store::RepoId;

const SECRET: Key = Key::Secret([1; 32]);
const OTHER_SECRET: Key = Key::Secret([2; 32]);

#[test]
fn a_message_with_any_byte_changed_or_cut_off_does_not_open() {
    for key in [Key::Plain, SECRET] {
        let sealed = key.seal_message(b"message").unwrap();
        assert_eq!(key.open_message(&sealed).unwrap(), b"message");
        assert_eq!(OTHER_SECRET.open_message(&sealed), None);
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert_eq!(key.open_message(&changed), None, "byte {at}");
            assert_eq!(key.open_message(&sealed[..at]), None, "cut at {at}");
        }
    }
}

#[test]
fn a_section_cannot_be_moved_within_a_file_or_to_another() {
    for key in [Key::Plain, SECRET] {
        let sealer = key.sealer(&[3; 16]).unwrap();
        let sealed = sealer.seal(100, b"section".to_vec()).unwrap();
        assert_eq!(sealer.open(100, &sealed).unwrap(), b"section");
        assert_eq!(sealer.open(101, &sealed), None);
        assert_eq!(key.sealer(&[4; 16]).unwrap().open(100, &sealed), None);
    }
}

#[test]
fn only_a_secret_key_hides_a_message_and_never_twice_alike() {
    let shows = |sealed: &[u8]| sealed.windows(7).any(|bytes| bytes == b"message");
    assert!(shows(&Key::Plain.seal_message(b"message").unwrap()));
    let sealed = SECRET.seal_message(b"message").unwrap();
    assert!(!shows(&sealed));
    assert_ne!(SECRET.seal_message(b"message").unwrap(), sealed);
}

#[test]
fn ids_and_aliases_are_those_of_format_1() {
    assert_eq!(Key::Plain.id(), [0; 8]);
    assert_eq!(Key::Plain.alias(b"name"), None);
    assert_eq!(hex::encode(SECRET.id()), "240c818bf2fdadc1");
    assert_eq!(SECRET.alias(b"name").unwrap(), "12c1a63a07b772cec1f15f239f140b21");
}

#[test]
fn a_key_file_opens_with_its_password_and_for_its_repository() {
    let password = Password(b"right".to_vec());
    let repository = RepoId([1; 16]);
    let (file, key) = KeyFile::create(&password, repository).unwrap();
    let file = KeyFile::from_bytes(file.to_bytes()).unwrap();
    assert!(file.unlock(&password, repository).unwrap() == key);

    let refusal = |password, repository| file.unlock(password, repository).err().unwrap();
    let wrong = Password(b"wrong".to_vec());
    assert!(refusal(&wrong, repository).to_string().starts_with("wrong password"));
    assert!(refusal(&password, RepoId([2; 16])).to_string().ends_with("another repository"));
}

#[test]
fn a_key_file_that_asks_for_too_much_work_is_refused() {
    let decodes = |memory_kib: u32, passes: u32| {
        let mut out = Encoder(Vec::new());
        out.raw(b"revfsky1").put(&memory_kib).put(&passes).raw(&[0; 16]).bytes(b"sealed");
        KeyFile::from_bytes(out.0).is_ok()
    };
    assert!(decodes(1 << 20, 16));
    assert!(!decodes((1 << 20) + 1, 16));
    assert!(!decodes(1 << 20, 17));
}

#[test]
fn a_password_is_needed_for_encrypted_data_and_refused_for_plain() {
    let password = Password(b"any".to_vec());
    assert!(require_password_if(true, Some(&password)).is_ok());
    assert!(require_password_if(false, None).is_ok());
    assert!(require_password_if(true, None).is_err());
    assert!(require_password_if(false, Some(&password)).is_err());
}
