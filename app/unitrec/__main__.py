from unitrec.cli import app

app(prog_name="unitrec")
