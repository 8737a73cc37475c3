"""The code generators. Each has a table of operators, an emitter and a launcher."""
