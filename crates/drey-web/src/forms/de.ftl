form-required = ist erforderlich
form-invalid = ist ungültig
form-not-allowed = ist nicht erlaubt
form-type = { $limit ->
    [integer] muss eine ganze Zahl sein
    [number] muss eine Zahl sein, etwa 1.5
    [boolean] muss Ja oder Nein sein
    [string] muss ein Text sein
    [array] muss eine Liste sein
   *[object] muss eine Gruppe von Feldern sein
}
form-format = { $limit ->
    [email] muss eine E-Mail-Adresse sein
    [uri] muss eine URL sein, etwa https://example.com
    [date] muss ein Datum sein, etwa 2026-01-02
    [date-time] muss ein Zeitpunkt sein, etwa 2026-01-02T03:04:05Z
   *[uuid] muss eine UUID sein
}
form-choice = steht nicht zur Auswahl
form-min = muss mindestens { $limit } sein
form-max = darf höchstens { $limit } sein
form-above = muss größer als { $limit } sein
form-below = muss kleiner als { $limit } sein
form-multiple = muss ein Vielfaches von { $limit } sein
form-min-characters = muss mindestens { $limit } Zeichen haben
form-max-characters = darf höchstens { $limit } Zeichen haben
form-min-items = muss mindestens { $limit } { $limit ->
    [one] Eintrag
   *[other] Einträge
} haben
form-max-items = darf höchstens { $limit } { $limit ->
    [one] Eintrag
   *[other] Einträge
} haben
form-pattern = muss dem Muster { $limit } entsprechen
form-repeated = darf keinen Eintrag doppelt enthalten
form-json = muss gültiges JSON sein
form-taken = ist bereits vergeben
form-link = verweist auf etwas, das es nicht gibt
form-file = muss eine Datei sein
form-file-size = darf nicht größer als { $limit } sein
form-file-type = muss eine Datei vom Typ { $limit } sein
form-conflict = Jemand anderes hat dies inzwischen geändert.
form-yes = Ja
form-no = Nein
paging-pages = Seiten
paging-previous = Zurück
paging-next = Weiter
