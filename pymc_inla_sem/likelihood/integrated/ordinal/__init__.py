"""The full likelihood of ordinal variables, alone or beside continuous ones."""
