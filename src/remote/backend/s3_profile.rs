//! The profiles in `~/.aws/credentials` and `~/.aws/config`.

use std::collections::BTreeMap;

use super::s3_settings::UserSettings;
use crate::error::{Error, Result};

/// Each setting of a profile that is read, and the variable that it stands in for. Of several
/// variables with one meaning it is the last that is looked at, so that all of them come first.
const KEYS: [(&str, &str); 3] = [
    ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
    ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("aws_session_token", "AWS_SESSION_TOKEN"),
];
const OTHERS: [(&str, &str); 4] = [
    ("region", "AWS_DEFAULT_REGION"),
    ("endpoint_url", "AWS_ENDPOINT"),
    ("ca_bundle", "AWS_CA_BUNDLE"),
    ("request_checksum_calculation", "AWS_REQUEST_CHECKSUM_CALCULATION"),
];
/// With one of these, a profile gets its keys from a service or a program.
const INDIRECT: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "credential_process"];

/// The user's profile, as the variables that it stands in for.
///
/// If the environment says how to sign in and names no profile, none is read: the default one may
/// be for another account or server.
pub(super) fn profile_variables(user: &dyn UserSettings) -> Result<BTreeMap<&'static str, String>> {
    let named = user.variable("AWS_PROFILE");
    let has_keys = KEYS[..2].iter().any(|(_, variable)| user.variable(variable).is_some());
    let has_role = user.variable("REVFS_S3_INSTANCE_ROLE").as_deref() == Some("1");
    if named.is_none() && (has_keys || has_role) {
        return Ok(BTreeMap::new());
    }
    let name = named.as_deref().unwrap_or("default");
    let read = |variable, file| {
        let usual = || user.variable("HOME").map(|home| format!("{home}/.aws/{file}"));
        let text = user.variable(variable).or_else(usual).map(|path| user.file(&path)).transpose();
        text.map(|text| text.flatten().unwrap_or_default())
    };
    let mut settings = section(&read("AWS_CONFIG_FILE", "config")?, name);
    settings.extend(section(&read("AWS_SHARED_CREDENTIALS_FILE", "credentials")?, name));
    if named.is_some() && settings.is_empty() {
        return Err(Error::failed(format!("AWS_PROFILE: there is no profile {name:?} in ~/.aws")));
    }
    if !has_keys && INDIRECT.iter().any(|setting| settings.contains_key(*setting)) {
        return Err(Error::failed(format!("the AWS profile {name:?} has no keys of its own"))
            .with_hint("run `eval \"$(aws configure export-credentials --format env)\"` first"));
    }
    // Half of the keys from each place would sign nothing.
    let wanted = OTHERS.iter().chain(if has_keys { &[][..] } else { &KEYS[..] });
    Ok(wanted.filter_map(|(key, variable)| Some((*variable, settings.remove(*key)?))).collect())
}

/// The settings under `[name]` or `[profile name]`.
fn section(text: &str, name: &str) -> BTreeMap<String, String> {
    let mut settings = BTreeMap::new();
    let mut is_inside = false;
    // After a setting with no value, indented lines are its parts.
    let mut is_nested = false;
    for line in text.lines() {
        let remark = [" #", " ;", "\t#"].iter().filter_map(|start| line.find(start)).min();
        let content = line[..remark.unwrap_or(line.len())].trim();
        if let Some((title, _)) = content.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let title = title.trim();
            is_inside = title.strip_prefix("profile ").unwrap_or(title).trim() == name;
            is_nested = false;
        } else if let Some((key, value)) = content.split_once('=')
            && is_inside
            && !content.starts_with(['#', ';'])
            && !(is_nested && line.starts_with(char::is_whitespace))
        {
            is_nested = value.is_empty();
            if !is_nested {
                settings.insert(key.trim().to_ascii_lowercase(), value.trim().to_owned());
            }
        }
    }
    settings
}
