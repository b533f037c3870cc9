// SPDX-License-Identifier: GPL-2.0

//! `udf`'s ioctls, and the generic ones.

use super::{inode, trim, File};
use crate::engine::admin;
use kernel::{
    ioctl::{_IOR, _IOW, _IOWR},
    prelude::*,
    uaccess::UserSlice,
    uapi,
};
use kernel_fs::cred;

const UDF: u32 = b'l' as u32;
const UDF_GETEASIZE: u32 = _IOR::<c_int>(UDF, 0x40);
const UDF_GETEABLOCK: u32 = _IOR::<usize>(UDF, 0x41);
const UDF_GETVOLIDENT: u32 = _IOR::<usize>(UDF, 0x42);
const UDF_RELOCATE_BLOCKS: u32 = _IOWR::<c_long>(UDF, 0x43);

const LABEL_SIZE: usize = uapi::FSLABEL_MAX as usize;
const FS_IOC_GETFSLABEL: u32 = _IOR::<[u8; LABEL_SIZE]>(0x94, 49);
const FS_IOC_SETFSLABEL: u32 = _IOW::<[u8; LABEL_SIZE]>(0x94, 50);

/// `struct fstrim_range`: the start, the length and the shortest run, in bytes.
type TrimRange = [u64; 3];
const FITRIM: u32 = _IOWR::<TrimRange>(b'X' as u32, 121);

/// The size of the answer to `UDF_GETVOLIDENT`, and the most that `udf` puts in it.
const VOLUME_NAME_SIZE: usize = 32;
const VOLUME_NAME_MAX: usize = 30;

fn copy_out(argument: UserPtr, bytes: &[u8]) -> Result {
    UserSlice::new(argument, bytes.len())
        .writer()
        .write_slice(bytes)
}

/// Copies out `text`, which is shorter than `N`, padded with zeros.
fn copy_out_padded<const N: usize>(argument: UserPtr, text: &[u8]) -> Result {
    let mut field = [0; N];
    field
        .get_mut(..text.len())
        .ok_or(EOVERFLOW)?
        .copy_from_slice(text);
    copy_out(argument, &field)
}

pub(super) fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
    let mount = inode::mount(file.inode());
    match command {
        FS_IOC_GETFSLABEL => {
            let label = mount.check(mount.volume().label(mount.charset(), LABEL_SIZE - 1))?;
            copy_out_padded::<LABEL_SIZE>(argument, &label)
        }
        FS_IOC_SETFSLABEL => set_label(file, argument),
        FITRIM => fitrim(file, argument),
        UDF_GETEASIZE | UDF_GETEABLOCK | UDF_GETVOLIDENT | UDF_RELOCATE_BLOCKS => {
            udf_ioctl(file, command, argument)
        }
        _ => Err(ENOTTY),
    }
}

fn set_label(file: &File, argument: UserPtr) -> Result {
    cred::require_sys_admin()?;
    let mut field = [0; LABEL_SIZE];
    UserSlice::new(argument, LABEL_SIZE)
        .reader()
        .read_slice(&mut field)?;
    let label = CStr::from_bytes_until_nul(&field)
        .or(Err(EINVAL))?
        .to_bytes();
    let _writing = file.want_write()?;
    let sb = file.inode().super_block();
    Ok(admin::set_label(sb, label, sb.data().charset())?)
}

fn fitrim(file: &File, argument: UserPtr) -> Result {
    cred::require_sys_admin()?;
    let (mut reader, mut writer) = UserSlice::new(argument, size_of::<TrimRange>()).reader_writer();
    let [start, length, shortest]: TrimRange = reader.read()?;
    let writing = file.want_write()?;
    let trimmed = trim::trim(file.inode().super_block(), start, length, shortest)?;
    drop(writing);
    writer.write(&[start, trimmed, shortest])
}

fn udf_ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
    if !file.may_read() {
        return Err(EPERM);
    }
    if argument.as_const_ptr().is_null() {
        return Err(EINVAL);
    }
    let (mount, data) = (inode::mount(file.inode()), file.inode().data());
    match command {
        UDF_GETEASIZE => {
            let size = c_int::try_from(data.lock().node.embedded_attributes().len())?;
            copy_out(argument, &size.to_ne_bytes())
        }
        UDF_GETEABLOCK => {
            let mut attributes = KVec::new();
            attributes.extend_from_slice(data.lock().node.embedded_attributes(), GFP_KERNEL)?;
            copy_out(argument, &attributes)
        }
        UDF_GETVOLIDENT => {
            let name = mount.check(
                mount
                    .volume()
                    .primary_name(mount.charset(), VOLUME_NAME_MAX),
            )?;
            copy_out_padded::<VOLUME_NAME_SIZE>(argument, &name)
        }
        _ => relocate(file, argument),
    }
}

/// Moves the packet of a device block to a spare, and answers with the block's new place.
fn relocate(file: &File, argument: UserPtr) -> Result {
    cred::require_sys_admin()?;
    let (mut reader, mut writer) = UserSlice::new(argument, size_of::<c_long>()).reader_writer();
    let old = u32::try_from(reader.read::<c_long>()?).or(Err(EINVAL));
    let writing = file.want_write()?;
    let (sb, old) = (file.inode().super_block(), old?.into());
    let new = admin::spare(sb, old)?;
    drop(writing);
    writer.write(&c_long::try_from(new.0)?)
}
