from stowplan.cli import main

main()
