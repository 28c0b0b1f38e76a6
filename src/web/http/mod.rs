//! As much HTTP/1.1 as the viewer needs: `GET` and `HEAD`, one request to a connection.

pub(super) mod request;
pub(super) mod response;
pub(super) mod status;
