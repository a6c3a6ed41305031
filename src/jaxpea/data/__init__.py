"""Users' data: text, tables, dates and periods. Nothing here knows of a model."""
