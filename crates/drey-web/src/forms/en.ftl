# A message about a field follows its label.
form-required = is required
form-invalid = is not valid
form-not-allowed = is not allowed
form-type = { $limit ->
    [integer] must be a whole number
    [number] must be a number, like 1.5
    [boolean] must be yes or no
    [string] must be text
    [array] must be a list
   *[object] must be a group of fields
}
form-format = { $limit ->
    [email] must be an email address
    [uri] must be a URL, like https://example.com
    [date] must be a date, like 2026-01-02
    [date-time] must be a time, like 2026-01-02T03:04:05Z
   *[uuid] must be a UUID
}
form-choice = is not one of the choices
form-min = must be at least { $limit }
form-max = must be at most { $limit }
form-above = must be more than { $limit }
form-below = must be less than { $limit }
form-multiple = must be a multiple of { $limit }
form-min-characters = must have at least { $limit } { $limit ->
    [one] character
   *[other] characters
}
form-max-characters = must have at most { $limit } { $limit ->
    [one] character
   *[other] characters
}
form-min-items = must have at least { $limit } { $limit ->
    [one] item
   *[other] items
}
form-max-items = must have at most { $limit } { $limit ->
    [one] item
   *[other] items
}
form-pattern = must match { $limit }
form-repeated = must not repeat an item
form-json = must be valid JSON
form-taken = is already taken
form-link = refers to something that does not exist
form-file = must be a file
form-file-size = must not be larger than { $limit }
form-file-type = must be a file of the type { $limit }
form-conflict = Someone else has changed this in the meantime.
form-yes = Yes
form-no = No
paging-pages = Pages
paging-previous = Previous
paging-next = Next
