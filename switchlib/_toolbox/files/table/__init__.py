"""Tables, as editors, instruments and spreadsheets save them. Every cell stays text.

`reader` reads rows and columns from text, and `workbook` turns a sheet into such text. `layout`
finds the delimiter and the header in the first lines, and `cells` says what one cell holds. Their
rules are listed under "Files" in the guide to fitting. What the rules leave open is refused.
"""
