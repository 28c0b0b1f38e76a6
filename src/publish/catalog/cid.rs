//! Content identifiers: version 1, dag-cbor, SHA2-384, in base58btc.

use serde_json::Value;
use sha2::{Digest, Sha384};

/// The CID version, then the multicodec codes of dag-cbor and SHA2-384, then the hash's length.
const PREFIX: [u8; 4] = [1, 0x71, 0x20, 48];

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
    let bytes = [&PREFIX[..], &Sha384::digest(cbor)].concat();
    format!("z{}", bs58::encode(bytes).into_string())
}

/// The JSON parser bounds the depth of `value`.
fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Bool(false) => out.push(0xf4),
        Value::Bool(true) => out.push(0xf5),
        Value::Null => out.push(0xf6),
        Value::Number(number) => match (number.as_u64(), number.as_i64()) {
            (Some(unsigned), _) => head(Major::Unsigned, unsigned, out),
            (_, Some(negative)) => head(Major::Negative, !negative as u64, out),
            _ => {
                out.push(0xfb);
                out.extend(number.as_f64().unwrap_or_default().to_be_bytes());
            }
        },
        Value::String(string) => text(string, out),
        Value::Array(items) => {
            head(Major::List, items.len() as u64, out);
            items.iter().for_each(|item| encode(item, out));
        }
        Value::Object(map) => {
            head(Major::Map, map.len() as u64, out);
            let mut members: Vec<_> = map.iter().collect();
            members.sort_by_key(|(key, _)| (key.len(), *key));
            for (key, value) in members {
                text(key, out);
                encode(value, out);
            }
        }
    }
}

fn text(string: &str, out: &mut Vec<u8>) {
    head(Major::Text, string.len() as u64, out);
    out.extend(string.as_bytes());
}

/// A type and a number, in the fewest bytes.
fn head(major: Major, number: u64, out: &mut Vec<u8>) {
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
