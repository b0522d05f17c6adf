from mhe_traffic.cli.app import main

main()
