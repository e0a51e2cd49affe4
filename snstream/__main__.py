from snstream.cli import main

main()
