notes-mine = My notes
notes-new = New note
notes-edit = Edit note
notes-search = Search
notes-count = { $count ->
    [one] One note
   *[other] { $count } notes
}
notes-none = Nothing here yet. Start with “New note”.
notes-no-hits = Try other words, or end one with * to find all that start so.
notes-save = Save
notes-cancel = Cancel
notes-saved = The note is saved.
notes-conflict = This note has changed since you opened it. Save again to replace it with what you see here.
notes-delete = Delete this note
notes-delete-really = Delete it with its files
notes-deleted = The note is deleted.
notes-attach = Attach files
notes-files = Attached files
notes-detach = Remove
notes-remind-help = You get a mail at this time.
notes-reminder = Reminder: { $time } UTC
notes-mail-subject = Reminder: { $title }

field-title = Title
field-text = Text
field-remind_at = Remind me
