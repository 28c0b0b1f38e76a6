//! Content identifiers: version 1, dag-cbor, SHA2-384, in base58btc.

use ring::digest::{SHA384, digest};
use serde_json::Value;

/// The CID version, then the multicodec codes of dag-cbor and SHA2-384, then the hash's length.
const PREFIX: [u8; 4] = [1, 0x71, 0x20, 48];

/// CBOR's simple values, and the byte before a float of 64 bits.
const FALSE: u8 = 0xf4;
const TRUE: u8 = 0xf5;
const NULL: u8 = 0xf6;
const FLOAT: u8 = 0xfb;

/// CBOR's major types.
#[derive(Clone, Copy)]
enum Major {
    Unsigned = 0,
    Negative = 1,
    Text = 3,
    List = 4,
    Map = 5,
}

pub(super) fn cid(value: &Value) -> String {
    let mut cbor = Vec::new();
    encode(value, &mut cbor);
    cid_of_cbor(&cbor)
}

fn cid_of_cbor(cbor: &[u8]) -> String {
    let bytes = [&PREFIX[..], digest(&SHA384, cbor).as_ref()].concat();
    // `z` is the multibase code of base58btc.
    format!("z{}", bs58::encode(bytes).into_string())
}

/// The JSON parser bounds the depth of `value`.
fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Bool(false) => out.push(FALSE),
        Value::Bool(true) => out.push(TRUE),
        Value::Null => out.push(NULL),
        Value::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(unsigned), _) => write_head(Major::Unsigned, unsigned, out),
            // CBOR stores -1 - n, which is its complement.
            (_, Some(negative)) => write_head(Major::Negative, !negative as u64, out),
            _ => {
                out.push(FLOAT);
                out.extend(number.as_f64().unwrap_or_default().to_be_bytes());
            }
        },
        Value::String(string) => write_text(string, out),
        Value::Array(items) => {
            write_head(Major::List, items.len() as u64, out);
            for item in items {
                encode(item, out);
            }
        }
        Value::Object(map) => {
            write_head(Major::Map, map.len() as u64, out);
            let mut members: Vec<_> = map.iter().collect();
            // The one order that dag-cbor allows: the shorter key first, and then by bytes.
            members.sort_by_key(|(key, _)| (key.len(), *key));
            for (key, value) in members {
                write_text(key, out);
                encode(value, out);
            }
        }
    }
}

fn write_text(string: &str, out: &mut Vec<u8>) {
    write_head(Major::Text, string.len() as u64, out);
    out.extend(string.as_bytes());
}

/// A type and a number, in the fewest bytes.
fn write_head(major: Major, number: u64, out: &mut Vec<u8>) {
    let (code, width) = match number {
        0..24 => (number as u8, 0),
        24..=0xff => (24, 1),
        0x100..=0xffff => (25, 2),
        0x1_0000..=0xffff_ffff => (26, 4),
        _ => (27, 8),
    };
    out.push((major as u8) << 5 | code);
    out.extend(&number.to_be_bytes()[8 - width..]);
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The digest is what `printf abc | sha384sum` prints.
    #[test]
    fn the_hash_is_sha_384() {
        let bytes = bs58::decode(&cid_of_cbor(b"abc")[1..]).into_vec().unwrap();
        assert_eq!(
            hex::encode(bytes),
            "01712030\
             cb00753f45a35e8bb5a03d699ac65007272c32ab0eded163\
             1a8b605a43ff5bed8086072ba1e7cc2358baeca134c825a7"
        );
    }

    #[test]
    fn a_release_has_the_cid_that_warpforge_gives_it() {
        let items = json!({ "src": "git:e1ef3d42f84ff81a73fcca9d6d71d626c116af19" });
        assert_eq!(
            cid(&json!({ "releaseName": "v1.0", "items": items, "metadata": {} })),
            "zM5K3ahNZzweyFU9RzmNecvtSKmoMwzbGsjTv2ZdXgaHejWVkhrtCih9mPhoc1LX49nmw7z"
        );
    }

    #[test]
    fn numbers_take_their_shortest_form() {
        let mut cbor = Vec::new();
        encode(&json!([23, 24, 1000, 1_000_000, -1000, 1.1, null]), &mut cbor);
        assert_eq!(hex::encode(cbor), "871718181903e81a000f42403903e7fb3ff199999999999af6");
    }
}
