//! The error for an option whose value cannot work.

use topicstream_store::{Error, Result, message, option};

/// Fails unless `is_valid`, saying what the option `name` must be.
pub fn require(is_valid: bool, name: &'static str, wanted: &str) -> Result<()> {
    if is_valid {
        Ok(())
    } else {
        Err(Error::setting(message![option(name), " is not valid"], format!("give {wanted}")))
    }
}
