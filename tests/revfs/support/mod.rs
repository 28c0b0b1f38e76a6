//! What tests of several subjects use, beside the sandbox.

pub mod browser;
pub mod damage;
pub mod disk;
pub mod faults;
pub mod fixture;
pub mod mounting;
pub mod picture;
pub mod s3_front;
pub mod s3_server;
