from positioning.cli.main import main

main()
