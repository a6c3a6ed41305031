"""Tables: as people save them, as spreadsheets open them, and as results show themselves."""
