//! A clip that the real ffmpeg sends from the site's source and decodes on a host.

use std::process::Command;

use crate::support::*;

const VIDEO: SocketAddrV4 = SocketAddrV4::new(*GROUP.ip(), 1234);
const QUIET: &str = "-nostdin -v error";
/// Two seconds, with enough noise for each picture to take a run of full-size datagrams.
const ENCODE: &str = "-f lavfi -i testsrc2=size=320x240:rate=25,noise=alls=20:allf=t -t 2 -c:v mpeg2video -q:v 5";
const CHECKSUMS: &str = "-fps_mode passthrough -flush_packets 1 -f framemd5 -";
const CLIP: &str = "clip.nut";
/// Pictures to watch after each event.
pub const PICTURES: usize = 25;

/// The checksums of its pictures.
pub struct Clip(Vec<String>);

pub struct Showing {
    clip: Clip,
    player: Process,
    _camera: Process,
}

impl Clip {
    /// It is encoded beforehand, so that sending it costs little.
    pub fn encode(site: &Site) -> Result<Self> {
        let run = |arguments: &str| {
            let output = ffmpeg(site, &site.source, arguments)?.output()?;
            anyhow::ensure!(output.status.success(), "ffmpeg {arguments}: {}", String::from_utf8_lossy(&output.stderr));
            Ok(String::from_utf8(output.stdout)?)
        };
        run(&format!("{ENCODE} {CLIP}"))?;
        let pictures = checksums(&run(&format!("-i {CLIP} {CHECKSUMS}"))?);
        assert_eq!(pictures.len(), 50);
        Ok(Self(pictures))
    }

    /// Starts the player, and then the sender under `wrapper`. The host must be getting the group already.
    pub fn show(self, site: &Site, host: &Host, wrapper: &str) -> Result<Showing> {
        let url = format!("udp://{}", socket_in_family(site.lab.family, VIDEO));
        let mut player = ffmpeg(site, host, &format!("-analyzeduration 500000 -i {url} {CHECKSUMS}"))?;
        let player = Process::spawn(&site.lab, "player", &mut player)?;
        let socket = format!(":{:04X} ", VIDEO.port());
        wait_until("ffmpeg listens", || Ok(execute(host, "cat /proc/net/udp /proc/net/udp6")?.contains(&socket)))?;
        let send =
            format!("exec {wrapper} ffmpeg {QUIET} -re -stream_loop 60 -i {CLIP} -c copy -f mpegts '{url}?ttl=16'");
        let mut camera = site.source.command("sh")?;
        let camera = Process::spawn(&site.lab, "camera", camera.current_dir(site.lab.dir()).args(["-c", &send]))?;
        Ok(Showing { clip: self, player, _camera: camera })
    }
}

impl Showing {
    pub fn watch(&self) -> Result<()> {
        let decoded = || checksums(&self.player.output()).len();
        let seen = decoded();
        wait_until("more pictures are decoded", || Ok(decoded() >= seen + PICTURES))
    }

    /// Checks that every picture so far is the source's.
    #[track_caller]
    pub fn assert_intact(&self) {
        let decoded = checksums(&self.player.output());
        let damaged = decoded.iter().zip(self.clip.0.iter().cycle()).filter(|(decoded, sent)| decoded != sent).count();
        assert_eq!(damaged, 0, "of {} pictures", decoded.len());
    }
}

fn ffmpeg(site: &Site, host: &Host, arguments: &str) -> Result<Command> {
    let mut command = host.command("ffmpeg")?;
    command.current_dir(site.lab.dir()).args(QUIET.split(' ')).args(arguments.split(' '));
    Ok(command)
}

/// The last field of each finished line that `framemd5` prints for a picture.
fn checksums(listing: &str) -> Vec<String> {
    let pictures = listing.split_inclusive('\n').filter(|line| line.starts_with("0,") && line.ends_with('\n'));
    pictures.filter_map(|line| line.split_whitespace().last()).map(str::to_owned).collect()
}
