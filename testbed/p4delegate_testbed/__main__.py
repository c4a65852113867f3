from p4delegate_testbed.cli import main

main()
