from p4delegate_testbed.switch.command import main

main()
