notes-mine = Meine Notizen
notes-new = Neue Notiz
notes-edit = Notiz bearbeiten
notes-search = Suchen
notes-count = { $count ->
    [one] Eine Notiz
   *[other] { $count } Notizen
}
notes-none = Hier steht noch nichts. Beginnen Sie mit „Neue Notiz“.
notes-no-hits = Versuchen Sie andere Wörter, oder einen Wortanfang mit * am Ende.
notes-save = Speichern
notes-cancel = Abbrechen
notes-saved = Die Notiz ist gespeichert.
notes-conflict = Diese Notiz wurde inzwischen geändert. Speichern Sie noch einmal, um sie durch Ihre Fassung zu ersetzen.
notes-delete = Diese Notiz löschen
notes-delete-really = Mit ihren Dateien löschen
notes-deleted = Die Notiz ist gelöscht.
notes-attach = Dateien anhängen
notes-files = Angehängte Dateien
notes-detach = Entfernen
notes-remind-help = Zu dieser Zeit bekommen Sie eine E-Mail.
notes-reminder = Erinnerung: { $time } UTC
notes-mail-subject = Erinnerung: { $title }

field-title = Titel
field-text = Text
field-remind_at = Erinnerung
