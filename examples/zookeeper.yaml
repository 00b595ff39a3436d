# Three ZooKeeper servers. The one that is likely to lead vanishes, and the others must take a write.
version: 3
clock: virtual
nodes:
  zoo:
    count: 3
    link: { delay: 5ms }
    setup: >-
      mkdir data; echo $TESTBED_NUMBER > data/myid;
      printf '%s\n' dataDir=data clientPort=2181 tickTime=2000 initLimit=10 syncLimit=5 admin.enableServer=false
      server.1=zoo-1:2888:3888 server.2=zoo-2:2888:3888 server.3=zoo-3:2888:3888 > zoo.cfg
    run: java -cp /usr/share/java/zookeeper.jar org.apache.zookeeper.server.quorum.QuorumPeerMain zoo.cfg
    ready: { run: echo srvr | busybox nc localhost 2181 | grep Mode, interval: 500ms }
  client: {}
timeline:
  - { at: ready, name: outage, crash: zoo-3 }
  - at: outage
    name: write
    wait:
      node: client
      run: java -cp /usr/share/java/zookeeper.jar org.apache.zookeeper.ZooKeeperMain -server zoo-1,zoo-2 create -s /written
      timeout: 2m
stop: { after: write }
