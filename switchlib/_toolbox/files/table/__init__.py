"""Tables, as editors, instruments and spreadsheets save them. Every cell stays text.

- `cells` says what the text of one cell stands for.
- `layout` finds the delimiter and the header in the first lines.
- `reader` has `FileTable`, which reads rows and columns with the help of those two.
- `workbook` turns a sheet of an ``.xlsx`` file into text for the reader.
- `writing` makes text safe to open in a spreadsheet.

The rules are listed under "Files" in the guide to fitting. What they leave open is refused.
"""
