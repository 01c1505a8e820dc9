//! The command `drey check`.

use serde_json::json;

use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::progress::with_spinner;
use crate::store::Store;

pub async fn run(rebuild: bool, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    let db = store.open_existing().await?;
    if rebuild {
        let rebuilt = with_spinner("building the indexes", db.rebuild_indexes()).await?;
        output::note(&format!("rebuilt {}", output::counted(rebuilt, "index")));
    }
    let faults = with_spinner("checking", db.check()).await?;
    faults.iter().try_for_each(|fault| output.summary(&json!(fault)))?;
    if faults.is_empty() {
        return output.summary(&json!({"ok": true}));
    }
    let has_bad_index = !rebuild && faults.iter().any(|fault| fault.message.starts_with("the index"));
    let advice = if has_bad_index { "; `drey check --rebuild` builds the indexes again" } else { "" };
    output.finish()?;
    Err(Failure::new(format!("found {}{advice}", output::counted(faults.len() as u64, "fault"))))
}
