from dmimo_cli.main import main

main()
