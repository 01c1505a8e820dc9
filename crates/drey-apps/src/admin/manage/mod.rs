pub(super) fn setup(_: &mut drey_web::Setup) {}
