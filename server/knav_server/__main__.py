from knav_server.cli import main

main()
