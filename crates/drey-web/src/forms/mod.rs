//! Input from clients.

pub(crate) fn setup(_: &mut crate::Setup) {}
