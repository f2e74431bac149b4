// One hop of 802.11n under ns-3's MinstrelHt, with the simulator's fading. Prints packets a second.
// benchmarks/ns3_wifi.py builds and runs it:  ns3_hop DB SECONDS SEED PACKETS_A_SECOND

#include <cmath>
#include <cstdio>

#include <ns3/boolean.h>
#include <ns3/double.h>
#include <ns3/mobility-helper.h>
#include <ns3/packet-socket-client.h>
#include <ns3/packet-socket-helper.h>
#include <ns3/packet-socket-server.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/uinteger.h>
#include <ns3/wifi-mac-helper.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-phy.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

using namespace ns3;

static const double NOISE_DBM = -93.97;  // kT in 20 MHz, and ns-3's noise figure of 7 dB
static const double FADING_DB = 3, JITTER_DB = 1, COHERENCE = 0.2, WARM_UP = 2;
static unsigned long received;

// A Gauss-Markov fade that both directions share, and a deviation of each frame's own.
class Fading : public PropagationLossModel {
  public:
    explicit Fading(double db) : mean(db), fade(normal->GetValue()) {}

  private:
    double DoCalcRxPower(double, Ptr<MobilityModel>, Ptr<MobilityModel>) const override {
        double now = Simulator::Now().GetSeconds(), memory = std::exp((last - now) / COHERENCE);
        fade = memory * fade + std::sqrt(1 - memory * memory) * normal->GetValue();
        last = now;
        return NOISE_DBM + mean + FADING_DB * fade + JITTER_DB * normal->GetValue();
    }
    int64_t DoAssignStreams(int64_t) override { return 0; }

    Ptr<NormalRandomVariable> normal = CreateObject<NormalRandomVariable>();
    double mean;
    mutable double fade, last = 0;
};

static void count(Ptr<const Packet>, const Address &) { received += Simulator::Now().GetSeconds() >= WARM_UP; }

int main(int argc, char **argv) {
    if (argc != 5) return std::fputs("usage: ns3_hop DB SECONDS SEED PACKETS_A_SECOND\n", stderr), 2;
    double db = std::atof(argv[1]), seconds = std::atof(argv[2]), offered = std::atof(argv[4]);
    RngSeedManager::SetRun(std::atoi(argv[3]));

    NodeContainer nodes(2);
    MobilityHelper().Install(nodes);
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(CreateObject<Fading>(db));
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.Set("ChannelSettings", StringValue("{6, 20, BAND_2_4GHZ, 0}"));
    // By default ns-3 ignores any frame under -82 dBm or 4 dB. Without that, its error models alone decide.
    phy.DisablePreambleDetectionModel();
    phy.Set("RxSensitivity", DoubleValue(-120));
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211n);
    wifi.SetRemoteStationManager("ns3::MinstrelHtWifiManager");
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(true));
    NetDeviceContainer devices = wifi.Install(phy, mac, nodes);
    for (unsigned i = 0; i < 2; i++) DynamicCast<WifiNetDevice>(devices.Get(i))->GetPhy()->SetSlot(MicroSeconds(9));

    PacketSocketHelper().Install(nodes);
    PacketSocketAddress address;
    address.SetSingleDevice(0);
    address.SetPhysicalAddress(devices.Get(1)->GetAddress());
    address.SetProtocol(1);
    auto client = CreateObjectWithAttributes<PacketSocketClient>(
        "PacketSize", UintegerValue(1500), "MaxPackets", UintegerValue(0), "Interval", TimeValue(Seconds(1 / offered)));
    auto server = CreateObject<PacketSocketServer>();
    client->SetRemote(address);
    server->SetLocal(address);
    server->TraceConnectWithoutContext("Rx", MakeCallback(count));
    nodes.Get(0)->AddApplication(client);
    nodes.Get(1)->AddApplication(server);

    Simulator::Stop(Seconds(WARM_UP + seconds));
    Simulator::Run();
    Simulator::Destroy();
    std::printf("%.1f\n", received / seconds);
}
