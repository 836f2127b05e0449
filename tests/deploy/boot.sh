#!/bin/sh
# Boots systemd on a throwaway overlay of the root. Run it as the first process of new namespaces.
# usage: boot.sh EMPTY_FOLDER CHECKOUT PYTHON_PREFIX PYTHON_IN_PREFIX SITE_PACKAGES
set -eu
[ $$ = 1 ]
mount -t tmpfs tmpfs "$1"
cd "$1"
mkdir upper work root
mount -t overlay overlay -o lowerdir=/,upperdir=upper,workdir=work root
cd root

show() { mkdir -p "$2" && mount --bind -o ro "$1" "$2"; }
hide() { mkdir -p "$1" && mount -t tmpfs -o mode=755 tmpfs "$1"; }

# Nothing of the real machine can be changed: no device, no sysctl and no other cgroup.
mount -t proc proc proc
show proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
hide dev
for device in null zero full random urandom tty; do cp -a /dev/$device dev; done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance devpts dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd/0 dev/stdin

# Nor does any of its services start.
units=lib/systemd/system
for folder in run tmp root media etc/systemd $units $units-generators; do hide $folder; done
mkdir etc/systemd/system
cp /$units/systemd-journald.service /$units/systemd-journald.socket /$units/nginx.service \
    /$units/keepalived.service $units
for target in sysinit basic network-online timers; do printf '[Unit]\n' > $units/$target.target; done
printf '[Unit]\nWants=systemd-journald.service\n' > $units/multi-user.target
mkdir etc/systemd/journald.conf.d
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' > etc/systemd/journald.conf.d/own.conf
echo 0123456789abcdef0123456789abcdef > etc/machine-id

# In place of pip install, which needs a network.
hide opt/xorcast
show "$2" opt/xorcast/source/xorcast
show "$3" opt/xorcast/python
show "$5" opt/xorcast/packages
mkdir opt/xorcast/bin
cat > opt/xorcast/bin/xorcast <<END
#!/bin/sh
export PYTHONHOME=/opt/xorcast/python LD_LIBRARY_PATH=/opt/xorcast/python/lib
export PYTHONPATH=/opt/xorcast/source:/opt/xorcast/packages
exec /opt/xorcast/python/$4 -P -m xorcast.cli "\$@"
END
chmod 755 opt/xorcast/bin/xorcast

pivot_root . mnt
umount --lazy /mnt
mount --make-rshared /
exec env -i container=other setpriv --bounding-set=-sys_boot,-sys_time,-sys_module,-sys_rawio,-audit_control \
    /lib/systemd/systemd --unit=multi-user.target
