//! The generated directories of a mount, and the commands that search history.

mod random;
mod root;
mod search;
mod views;
