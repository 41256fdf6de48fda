"""Users' tables: encodings, sheets, numbers, dates and clocks. It knows nothing of vehicles."""
