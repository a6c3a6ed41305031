"""How results and progress are shown: displays, labels, spreadsheets and the status line."""
