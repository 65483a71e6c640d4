// An edit of the site from a sheet, which has no Undo button of its own.

import { toast } from "../dialog.js";
import { save } from "../edit/saving.js";
import { state } from "../state.js";
import { undo } from "../undo.js";

export async function saveWithUndo(done, ...edits) {
  const before = state.site.revision;
  await save(...edits);
  if (state.site.revision > before) toast(done, { run: undo });
}
