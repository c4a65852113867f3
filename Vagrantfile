# A machine with BMv2 and p4c, from the p4lang project's prebuilt packages (x86-64 only).
Vagrant.configure("2") do |config|
  config.vm.box = "bento/ubuntu-22.04"
  config.vm.hostname = "p4delegate"

  config.vm.provider "virtualbox" do |machine|
    machine.cpus = 2
    machine.memory = 4096
  end

  config.vm.provision "shell", name: "packages", inline: <<~'SHELL'
    set -eu
    export DEBIAN_FRONTEND=noninteractive
    repository=https://download.opensuse.org/repositories/home:/p4lang/xUbuntu_22.04
    key=/usr/share/keyrings/p4lang.asc

    apt-get update
    apt-get install --yes ca-certificates curl git iputils-ping make python3-venv
    curl --fail --silent --show-error --location "$repository/Release.key" --output "$key"
    echo "deb [signed-by=$key] $repository/ /" > /etc/apt/sources.list.d/p4lang.list
    apt-get update
    apt-get install --yes p4lang-bmv2 p4lang-p4c
  SHELL

  # A clone of its own, since the host's .venv is no use here and shared folders take no symlinks.
  config.vm.provision "shell", name: "project", privileged: false, inline: <<~'SHELL'
    set -eu
    git config --global --add safe.directory '/vagrant/.git'
    test -d ~/p4delegate || git clone /vagrant ~/p4delegate
    make -C ~/p4delegate setup
  SHELL

  config.vm.post_up_message = "Now: vagrant ssh, then make -C p4delegate testbed"
end
